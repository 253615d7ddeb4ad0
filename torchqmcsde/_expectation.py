"""The front door: one call that picks a method and works to a tolerance."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._methods.call import checked_call
from ._methods.choice import Candidate, Choice
from ._methods.method import Method
from ._methods.mstg.estimator import StochasticGrid, refusal
from ._methods.options import Options, checked_sde
from ._methods.stepping.design import Brief, make_finite, refinable_setup
from ._methods.stepping.methods import TimeStepping
from ._methods.stepping.pooled import PooledGrids
from ._methods.stepping.selection import SCHEME_NAMES, check_scheme
from ._methods.transforms import one_operation
from ._methods.verdict import conclude, sampling_diagnostics
from ._model import arguments
from ._model.calls import broadcasts_to
from ._model.probe import Traits, check_additive, find_traits, noise_needs_gradient
from ._model.problem import Problem
from ._model.sde import SDE
from ._model.workarounds import check_workarounds
from ._quadrature.deadline import Deadline, OutOfTime
from ._quadrature.estimate import Estimate, t_quantile, warn
from ._quadrature.stopping import Review, Shortfall
from ._quadrature.summary import Diagnostic, Summary
from ._quadrature.tolerance import DEFAULT_RTOL, Tolerance

_DEFAULT_BUDGET = 1 << 31  # numbers of state that the drift is evaluated on: about a minute of one core
_LEAST_BUDGET = 1 << 20  # evaluations, however large the state
_FLAGGED_SAVING = 256  # of the budget, for a value that is known to be cut short
_METHODS = ("auto", "mstg", "multilevel")


@one_operation
def expectation(
    sde: SDE,
    payoff: Any,
    x0: Any,
    t1: Any,
    *,
    t0: Any = 0.0,
    atol: Any = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    method: str = "auto",
    seed: int | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | None = None,
    scheme: str = "auto",
    replicates: int = 16,
    points: str = "sobol",
    common_noise: bool = True,
    progress: bool | None = None,
    chunk_size: int | None = None,
    group: Any = None,
    compile: bool = False,
) -> Estimate:
    """The payoff's mean under the exact SDE, to within `atol + rtol * abs(value)` for every output.

    Sampling error and discretization bias both count. If the tolerance is not met, the best value comes back
    with `converged=False` and a warning that says what more would be needed.

    Args:
        sde, payoff, x0, t1, t0: As for the estimators.
        atol: A number, or a tensor that broadcasts to the value.
        rtol: With neither tolerance given, the error is held to 0.1% of the value or 0.01% of the payoff's
            standard deviation, whichever is more.
        confidence: The chance, for each output, that the tolerance holds.
        method: `"mstg"`, `"multilevel"`, or `"auto"` for the one that a pilot finds cheaper.
        seed: An integer repeats the result, unless `max_seconds` cuts the work short.
        max_seconds: A limit on the time, pilot included. The best value so far comes back, or NaN if there is none.
        max_evaluations: The budget, roughly in drift evaluations for each batch item. The default is 2^31 divided
            by the size of `x0`.
        scheme: The step of multilevel time stepping.
        replicates, points, common_noise, progress, chunk_size, group, compile: As for the estimators.

    Example:
        >>> import torch, torchqmcsde as tq
        >>> sde = tq.SDE(lambda t, x: -x, 0.2)
        >>> estimate = tq.expectation(sde, lambda x: x[..., 0], torch.ones(1).double(), 1.0, atol=1e-6, seed=0)
        >>> round(float(estimate), 5)
        0.36788
    """
    deadline = Deadline(math.inf if max_seconds is None else arguments.positive("max_seconds", max_seconds))
    arguments.count("replicates", replicates, 4, 1 << 10, "The stopping rule reads their spread.")
    options = Options(replicates, points, True, common_noise, True, progress, chunk_size, group, compile)
    t_quantile(arguments.positive("confidence", confidence), replicates)
    method = arguments.choice("method", method.lower() if isinstance(method, str) else method, _METHODS)
    arguments.choice("scheme", scheme, SCHEME_NAMES)
    arguments.function("payoff", payoff, "payoff(x)")
    if (reason := refusal(checked_sde(sde), payoff)) and method == "mstg":
        raise ValueError(reason)
    with checked_call("expectation", options, sde, payoff, x0, t0, t1, seed, deadline) as (problem, sampling):
        traits = find_traits(problem)
        check_additive(problem)
        check_workarounds(problem, common_noise)
        check_scheme(scheme, problem)
        budget = max(_LEAST_BUDGET, _DEFAULT_BUDGET // (problem.d * math.prod(problem.batch)))
        if max_evaluations is not None:
            budget = arguments.count("max_evaluations", max_evaluations, 1, 1 << 62)
        atol, rtol = _tolerances(atol, rtol, problem, traits)
        rule = Tolerance(sampling, atol, rtol, confidence, budget / replicates, partial(_unsure, problem))
        brief = Brief(scheme, True, not noise_needs_gradient(problem), (rtol or DEFAULT_RTOL) / 10)
        try:
            make_finite(problem, traits, brief.precision, sampling.agreed)
            rule.work /= _FLAGGED_SAVING if problem.warning else 1
            candidate, review = Choice(problem, _methods(problem, traits, method, brief), rule).run()
        except OutOfTime:
            return _no_value(problem, traits, replicates)
        return _concluded(problem, candidate, review, rule)


def _methods(problem: Problem, traits: Traits, method: str, brief: Brief) -> list[Method[Any]]:
    """In the order to pilot them: the one with the cheapest pilot first."""
    if method == "mstg":
        return [StochasticGrid(problem, traits)]
    methods: list[Method[Any]] = [
        TimeStepping(problem, traits, PooledGrids, brief.scheme, partial(refinable_setup, problem, traits, brief))
    ]
    if method == "auto" and brief.scheme == "auto" and not problem.sde._one_time_a_call:
        methods.insert(0, StochasticGrid(problem, traits))
    return methods


def _tolerances(atol: Any, rtol: Any, problem: Problem, traits: Traits) -> tuple[Tensor | None, float | None]:
    if rtol is not None:
        rtol = arguments.positive("rtol", rtol, or_zero=True)
    given, shape = atol, (*problem.batch, *traits.outputs)
    if atol is not None:
        atol = arguments.real_tensor("atol", atol).detach().to(problem.device, torch.float64)
        if not (atol.isfinite().all() and (atol >= 0).all() and broadcasts_to(atol.shape, shape)):
            raise ValueError(f"atol is {given!r}; expected numbers of 0 or more that broadcast to shape {shape}.")
    if (atol is not None or rtol is not None) and not rtol and (atol is None or not atol.all()):
        raise ValueError(f"atol is {given!r} and rtol is {rtol!r}; expected one above 0, such as atol=1e-4.")
    return atol, rtol


def _unsure(problem: Problem, summary: Summary, tolerance: Tensor) -> Tensor:
    return torch.stack([diagnostic.mask for diagnostic in sampling_diagnostics(problem, summary, tolerance)])


def _no_value(problem: Problem, traits: Traits, replicates: int) -> Estimate:
    warn("Time ran out before the first paths were finished, so there is no value: it is NaN. Raise max_seconds.")
    nothing = problem.x0.new_full((*problem.batch, *traits.outputs), math.nan)
    return Estimate(nothing, nothing.clone(), nothing.clone(), "Multilevel", 0, replicates, (), False)


def _concluded(problem: Problem, candidate: Candidate, review: Review, rule: Tolerance) -> Estimate:
    (summary, _, shortfall), pilot = review, candidate.planner.pilot
    if shortfall is not None:
        explain = partial(_explain, shortfall, summary, rule, pilot.series.obstacle())
        # A fault that more time would have mended is not the cause.
        summary.diagnostics.insert(
            0 if shortfall is Shortfall.SECONDS else len(summary.diagnostics), Diagnostic(summary.finite, explain)
        )
    first = pilot.plans[0].warp
    reduction = "sorted paths" if first.sorting else "importance sampling" if first.mixture else ""
    choices = filter(None, [candidate.method.name, pilot.series.describe(len(summary.tallies)), reduction])
    return conclude(problem, summary, candidate.method.name, rule.tolerance(summary), ", ".join(choices))


def _explain(shortfall: Shortfall, summary: Summary, rule: Tolerance, obstacle: str) -> str:
    """For the output that is furthest from its tolerance."""
    errors, tolerances = (
        each.flatten() for each in torch.broadcast_tensors(rule.error(summary), rule.tolerance(summary))
    )
    worst = (errors / tolerances).nan_to_num(0).argmax()
    error, tolerance = errors[worst].item(), tolerances[worst].item()
    more = min(1e12, error / tolerance if tolerance else math.inf) ** 1.5
    needed = f"About {max(2, more):.2g} times the work would be needed: raise" if math.isfinite(error) else "Raise"
    remedy = {
        Shortfall.PRECISION: f"That is beneath what the method can resolve in {summary.dtype}. "
        + ("Pass x0 in float64, or loosen" if summary.dtype == torch.float32 else "Loosen"),
        Shortfall.SECONDS: f"Time ran out. {needed} max_seconds, or loosen",
        Shortfall.WORK: f"The budget ran out. {needed} max_evaluations, or loosen",
        Shortfall.LEVELS: "The bias is still too large at the deepest level. Declare any bounds with lower= and "
        "upper=, smooth the coefficients, or loosen",
    }[shortfall]
    found = f"The error may be {error:.2g}, and the tolerance is {tolerance:.2g}."
    return f"{found} {remedy} the tolerance. {obstacle}".strip()
