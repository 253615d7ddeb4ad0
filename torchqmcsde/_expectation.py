"""The front door: one call that picks a method and works to a tolerance."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._methods.call import checked_call
from ._methods.mstg.estimator import gradient_refusal, refusal
from ._methods.mstg.frame import Unsuitable
from ._methods.mstg.levels import MSTGLevels
from ._methods.mstg.reference import fit_reference
from ._methods.multilevel import CoupledGrids, grid_setup
from ._methods.options import Options, checked_sde
from ._methods.stepping.selection import SCHEME_NAMES, check_scheme
from ._methods.verdict import conclude, non_finite_cause, sampling_diagnostics
from ._model import arguments
from ._model.calls import Runaway, broadcasts_to
from ._model.probe import Traits, check_additive, find_traits
from ._model.problem import Problem
from ._model.sde import SDE
from ._quadrature.estimate import Estimate, t_quantile
from ._quadrature.evaluator import Sampling
from ._quadrature.summary import Diagnostic, Summary
from ._quadrature.tolerance import Climb, Goal, Shortfall

_DEFAULT_BUDGET = 1 << 31  # numbers of state that the drift is evaluated on: about a minute of one core
_LEAST_BUDGET = 1 << 20  # evaluations, however large the state
_RESTARTS = 3
_HOPEFUL, _SHORT_RUN = 64, 8  # pilots' worth of work ahead, before tuning and after
_OUTRUN, _LEAST_TRIAL = 32, 1 << 13
_LONG_RACE = 16  # with this many pilots' worth of work ahead, both methods are tuned before one is chosen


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
        max_seconds: Plan no work past this time. The pilot and a first round always run.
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
    deadline = time.monotonic() + (math.inf if max_seconds is None else arguments.positive("max_seconds", max_seconds))
    arguments.count("replicates", replicates, 4, 1 << 10, "The stopping rule reads their spread.")
    options = Options(replicates, points, True, common_noise, True, progress, chunk_size, group, compile)
    t_quantile(arguments.positive("confidence", confidence), replicates)
    method = arguments.choice("method", method.lower() if isinstance(method, str) else method, _METHODS)
    arguments.choice("scheme", scheme, SCHEME_NAMES)
    arguments.function("payoff", payoff, "payoff(x)")
    if (reason := refusal(checked_sde(sde), payoff)) and method == "mstg":
        raise ValueError(reason)
    with checked_call("expectation", options, sde, payoff, x0, t0, t1, seed) as (problem, sampling):
        traits = find_traits(problem)
        check_additive(problem)
        check_scheme(scheme, problem)
        budget = max(_LEAST_BUDGET, _DEFAULT_BUDGET // (problem.d * math.prod(problem.batch)))
        if max_evaluations is not None:
            budget = arguments.count("max_evaluations", max_evaluations, 1, 1 << 62)
        goal = Goal(*_tolerances(atol, rtol, problem, traits), confidence, budget / replicates, deadline)
        race = _Race(problem, traits, sampling, goal, scheme)
        if not reason and method != "multilevel" and (reason := gradient_refusal(problem)) and method == "mstg":
            raise ValueError(reason)
        stepped = reason or scheme != "auto" or sde._one_time_a_call
        return race.finish("multilevel" if method == "auto" and stepped else method)


_METHODS = ("auto", "mstg", "multilevel")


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


def _cheaper(*climbs: Climb) -> Climb:
    def best() -> Climb:
        return min(climbs, key=lambda climb: climb.expected_work)

    leader = best().refined()
    if leader.pilots_ahead < _LONG_RACE:
        return leader
    for climb in climbs:
        climb.refined()
    return best()


class _Race:
    """Pilots the methods, and runs the cheapest. If that one fails on the way, the next takes over."""

    def __init__(self, problem: Problem, traits: Traits, sampling: Sampling, goal: Goal, scheme: str) -> None:
        self.problem, self.traits, self.sampling, self.goal, self.scheme = problem, traits, sampling, goal, scheme

    def _jumps(self) -> Climb:
        setup = self.sampling.ranks.first(partial(fit_reference, self.problem))
        return Climb(partial(MSTGLevels, self.problem, self.traits, setup), self.sampling, self.goal)

    def _grids(self, setup: dict[str, Tensor]) -> Climb:
        return Climb(partial(CoupledGrids, self.problem, self.traits, self.scheme, 1, setup), self.sampling, self.goal)

    def _rival(self) -> Climb | None:
        try:
            jumps = self._jumps()
        except Unsuitable:
            return None
        assert isinstance(jumps.series, MSTGLevels)
        return jumps if jumps.viable and jumps.series.decays_fast(jumps.surveyed) else None

    @staticmethod
    def _on_trial(jumps: Climb, rival_work: float = 0.0) -> Climb:
        """A pilot can miss heavy tails in MSTG's levels, so it gives way once it has far outrun its forecast."""
        return jumps.refined().limited(max(_OUTRUN * max(jumps.expected_work, _LEAST_TRIAL), rival_work))

    def _contenders(self, method: str) -> Iterator[Climb]:
        """Climbs in the order to try them. Advance it only in a dry_run."""
        if method == "mstg":
            yield self._jumps().refined()
            return
        jumps = self._rival() if method == "auto" else None
        if jumps is not None and jumps.pilots_ahead <= _HOPEFUL and jumps.refined().pilots_ahead <= _SHORT_RUN:
            yield self._on_trial(jumps)  # done before a rival could be piloted and tuned
            jumps = None
        setup = self.sampling.ranks.first(partial(grid_setup, self.problem, self.traits, self.scheme, self.sampling))
        grids = self._grids(setup)
        if jumps is not None and (not grids.viable or _cheaper(jumps, grids) is jumps):
            yield self._on_trial(jumps, grids.expected_work) if grids.viable else jumps.refined()
        yield grids.refined()
        for _ in range(_RESTARTS):  # a blow-up too rare for the pilot to see
            setup = setup | {"doublings": setup["doublings"] + 1}
            yield self._grids(setup).refined()

    def finish(self, method: str) -> Estimate:
        contenders, failure = self._contenders(method), FloatingPointError()
        while True:
            with self.problem.dry_run():
                climb = next(contenders, None)
            if climb is None:
                raise failure
            jumping = isinstance(climb.series, MSTGLevels)
            summary, shortfall = climb.run(self._unsure)
            outrun = (
                shortfall is not None and shortfall.cause in ("work", "levels") and climb.goal.work < self.goal.work
            )
            if (
                jumping
                and method == "auto"
                and (outrun or not summary.finite or any(d.mask.any() for d in summary.diagnostics))
            ):
                continue
            if not summary.finite:
                failure = non_finite_cause(self.problem, partial(climb.run, self._unsure))
                if isinstance(failure, Runaway):
                    continue
                raise failure
            if shortfall is not None:
                summary.diagnostics.append(Diagnostic(summary.finite, partial(self._explain, shortfall)))
            return conclude(self.problem, summary, "MSTG" if jumping else "Multilevel", self.goal.tolerance(summary))

    def _unsure(self, summary: Summary) -> Tensor:
        diagnostics = sampling_diagnostics(self.problem, summary, self.goal.tolerance(summary))
        return torch.stack([doubt.mask for doubt in diagnostics])

    def _explain(self, shortfall: Shortfall) -> str:
        cause, error, tolerance, more = shortfall
        needed = f"About {max(2, more):.2g} times the work would be needed: raise"
        remedy = {
            "precision": f"That is beneath what the method can resolve in {self.problem.dtype}. "
            + ("Pass x0 in float64, or loosen" if self.problem.dtype == torch.float32 else "Loosen"),
            "seconds": f"Time ran out. {needed} max_seconds, or loosen",
            "work": f"The budget ran out. {needed} max_evaluations, or loosen",
            "levels": "The bias is still too large at the deepest level. Smooth the coefficients, or loosen",
        }[cause]
        return f"The error may be {error:.2g}, and the tolerance is {tolerance:.2g}. {remedy} the tolerance."
