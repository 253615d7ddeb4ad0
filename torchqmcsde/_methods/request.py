"""What the calls that work to a tolerance share: their keywords, their methods, and how they report."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .._model import arguments
from .._model.calls import broadcasts_to
from .._model.probe import Traits, check_additive, find_traits
from .._model.problem import Problem
from .._model.sde import SDE
from .._model.workarounds import check_workarounds
from .._quadrature.deadline import Deadline
from .._quadrature.estimate import Estimate, t_quantile, warn
from .._quadrature.evaluator import Sampling
from .._quadrature.stopping import Review, Shortfall
from .._quadrature.summary import Diagnostic, Summary
from .._quadrature.tolerance import DEFAULT_RTOL, Tolerance
from .call import checked_call
from .choice import Candidate
from .method import Method
from .mstg.estimator import StochasticGrid, refusal
from .options import Options, checked_sde
from .stepping.design import Brief, make_finite, refinable_setup
from .stepping.methods import TimeStepping
from .stepping.pooled import PooledGrids
from .stepping.selection import SCHEME_NAMES, check_scheme
from .verdict import conclude

_DEFAULT_BUDGET = 1 << 31  # numbers of state that the drift is evaluated on: about a minute of one core
_LEAST_BUDGET = 1 << 20  # evaluations, however large the state
_FLAGGED_SAVING = 256  # of the budget, for a value that is known to be cut short
_METHODS = ("auto", "mstg", "multilevel")


@dataclass
class Request:
    """The keywords of `tq.expectation`."""

    t0: Any = 0.0
    atol: Any = None
    rtol: float | None = None
    confidence: float = 0.95
    method: str = "auto"
    seed: int | None = None
    max_seconds: float | None = None
    max_evaluations: int | None = None
    scheme: str = "auto"
    replicates: int = 16
    points: str = "sobol"
    common_noise: bool = True
    progress: bool | None = None
    chunk_size: int | None = None
    group: Any = None
    compile: bool = False

    def __post_init__(self) -> None:
        seconds = math.inf if self.max_seconds is None else arguments.positive("max_seconds", self.max_seconds)
        self._deadline = Deadline(seconds)
        self.replicates = arguments.count(
            "replicates", self.replicates, 4, 1 << 10, "The stopping rule reads their spread."
        )
        shared = self.common_noise, True, self.progress, self.chunk_size, self.group, self.compile
        self._options = Options(self.replicates, self.points, True, *shared)
        t_quantile(arguments.positive("confidence", self.confidence), self.replicates)
        self.method = arguments.choice(
            "method", self.method.lower() if isinstance(self.method, str) else self.method, _METHODS
        )
        arguments.choice("scheme", self.scheme, SCHEME_NAMES)
        if self.rtol is not None:
            self.rtol = arguments.positive("rtol", self.rtol, or_zero=True)
        if self.max_evaluations is not None:
            self.max_evaluations = arguments.count("max_evaluations", self.max_evaluations, 1, 1 << 62)

    @classmethod
    def read(cls, given: dict[str, Any]) -> "Request":
        names = [field.name for field in fields(cls)]
        for name in given.keys() - names:
            raise TypeError(f"Got the unexpected keyword {name!r}; expected one of {', '.join(names)}.")
        return cls(**given)

    @contextmanager
    def opened(self, label: str, sde: SDE, payoff: Any, x0: Any, t1: Any) -> Iterator[tuple[Problem, Traits, Sampling]]:
        arguments.function("payoff", payoff, "payoff(x)")
        if (reason := refusal(checked_sde(sde), payoff)) and self.method == "mstg":
            raise ValueError(reason)
        with checked_call(label, self._options, sde, payoff, x0, self.t0, t1, self.seed, self._deadline) as (
            problem,
            sampling,
        ):
            traits = find_traits(problem)
            check_additive(problem)
            check_workarounds(problem, self.common_noise)
            check_scheme(self.scheme, problem)
            yield problem, traits, sampling

    def absolute(self, given: Any, shape: tuple[int, ...]) -> Tensor | None:
        """`atol`, on the host, for a result of that shape."""
        atol = None if given is None else arguments.real_tensor("atol", given).detach().cpu().double()
        if atol is not None and not (atol.isfinite().all() and (atol >= 0).all() and broadcasts_to(atol.shape, shape)):
            raise ValueError(f"atol is {given!r}; expected numbers of 0 or more that broadcast to shape {shape}.")
        if (atol is not None or self.rtol is not None) and not self.rtol and (atol is None or not atol.all()):
            raise ValueError(f"atol is {given!r} and rtol is {self.rtol!r}; expected one above 0, such as atol=1e-4.")
        return atol

    def work(self, problem: Problem) -> float:
        """The budget for one replicate."""
        default = max(_LEAST_BUDGET, _DEFAULT_BUDGET // (problem.d * math.prod(problem.batch)))
        return (self.max_evaluations or default) / self.replicates / (_FLAGGED_SAVING if problem.warning else 1)

    def methods(
        self, problem: Problem, traits: Traits, sampling: Sampling, rtol: float | None, fix_noise: bool
    ) -> list[Method[Any]]:
        """In the order to pilot them: the one with the cheapest pilot first. It makes an infinite `t1` finite."""
        brief = Brief(self.scheme, True, fix_noise, (rtol or DEFAULT_RTOL) / 10)
        make_finite(problem, traits, brief.precision, sampling.agreed)
        if self.method == "mstg":
            return [StochasticGrid(problem, traits)]
        design = cache(partial(refinable_setup, problem, traits, brief))
        methods: list[Method[Any]] = [TimeStepping(problem, traits, PooledGrids, self.scheme, design)]
        if self.method == "auto" and self.scheme == "auto" and not problem.sde._one_time_a_call:
            methods.insert(0, StochasticGrid(problem, traits))
        return methods


def no_value(like: Tensor, replicates: int) -> Estimate:
    warn("Time ran out before the first paths were finished, so there is no value: it is NaN. Raise max_seconds.")
    nothing = torch.full_like(like, math.nan)
    return Estimate(nothing, nothing.clone(), nothing.clone(), "Multilevel", 0, replicates, (), False)


def concluded(problem: Problem, candidate: Candidate, review: Review, rule: Tolerance) -> Estimate:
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
    return conclude(
        problem, summary, candidate.method.name, rule.unsure(summary, rule.tolerance(summary)), ", ".join(choices)
    )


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
