"""The MSTG module."""

import math
from typing import Any

import torch
from typing_extensions import Unpack

from ..._model import arguments
from ..._model.host import on_host
from ..._model.payoffs import FirstExit, RunningMax, dated_part
from ..._model.probe import Traits
from ..._model.problem import Problem
from ..._model.sde import SDE
from ..._quadrature.chunks import Share
from ..._quadrature.engine import integrate
from ..._quadrature.evaluator import Sampling
from ..._quadrature.summary import Diagnostic, Summary
from ..estimator import DEFAULT_SAMPLES, Estimator
from ..method import Method, Unsuitable
from ..options import SharedOptions, checked_sde
from ..stepping.time_profile import examine_time
from . import decay
from .frame import ALTERNATIVE
from .levels import MSTGLevels
from .reference import Reference, fit_reference

MAX_LEVELS = 64


def refusal(sde: SDE, payoff: Any) -> str | None:
    """Why MSTG cannot take this model, if it cannot."""
    if not sde.additive:
        return (
            "MSTG needs additive noise, but this diffusion is a function that may depend on the state. If it "
            f"ignores x, say so with tq.SDE(..., additive=True). {ALTERNATIVE}"
        )
    if sde.lower is not None or sde.upper is not None:
        return f"MSTG takes no bounds: its Gaussian steps cannot keep to them. {ALTERNATIVE}"
    if sde.jumps:
        return f"MSTG takes no Jumps or Impulse. {ALTERNATIVE}"
    if isinstance(payoff, FirstExit | RunningMax):
        return f"MSTG takes no {type(payoff).__name__}: it never draws a whole path. {ALTERNATIVE}"
    if dated_part(payoff) is not None:
        return f"MSTG takes no PathPayoff: its random grid passes no fixed times. {ALTERNATIVE}"
    return None


def _gradient_refusal(problem: Problem) -> str | None:
    """Its times are fractions of the horizon, so autograd would not see them cross a jump."""
    if problem.check and problem.horizon.requires_grad:
        with problem.dry_run():
            breaks, _ = examine_time(on_host(problem))
        if len(breaks):
            return (
                f"MSTG has no gradient in t0 or t1 here, since a coefficient jumps at t={breaks[0]:.6g}. {ALTERNATIVE}"
            )
    return None


def poisson_shares(samples: int, intensity: float, highest: int) -> list[float]:
    """m p_n for n = 0 to `highest`, less any last levels that would get no path."""
    shares = [
        samples * (math.exp(n * math.log(intensity) - intensity - math.lgamma(n + 1)) if intensity else n == 0)
        for n in range(highest + 1)
    ]
    while len(shares) > 1 and shares[-1] < 1:
        shares.pop()
    return shares


class StochasticGrid(Method[Reference]):
    name, provisional = "MSTG", True  # a pilot can miss heavy tails in its levels

    def __init__(self, problem: Problem, traits: Traits) -> None:
        super().__init__(problem, traits)
        self.refusal = refusal(problem.sde, problem.payoff) or _gradient_refusal(problem)

    def setup(self) -> Reference:
        if self.refusal:
            raise Unsuitable(self.refusal)
        return fit_reference(on_host(self.problem))

    def series(self, setup: Reference | None) -> MSTGLevels:
        if self.refusal:
            raise Unsuitable(self.refusal)
        return MSTGLevels(self.problem, self.traits, setup)


class MSTG(Estimator[Reference]):
    """The multilevel stochastic time grid, for additive noise. It has no time-step bias.

    The mean is a series whose level n takes n + 1 steps on a random grid. The levels fall off like 1/n!, so a
    few are enough, unless the drift changes fast with the state. Then the result is flagged.

    Args:
        sde: A `tq.SDE` whose diffusion has full rank, and is a constant or depends on time alone.
        payoff: `payoff(x)` of the final state, or a `RunningCost`.
        levels: The highest level kept. None chooses it from the levels' decay.
        beta: The paper's rate of jumps. It only shares out the paths, and only with `variance_reduction=False`.
        (shared)
    """

    _setup_type = Reference

    def __init__(
        self,
        sde: SDE,
        payoff: Any,
        *,
        levels: int | None = None,
        beta: float = 1.0,
        samples: int = DEFAULT_SAMPLES,
        **options: Unpack[SharedOptions],
    ) -> None:
        if levels is not None:
            levels = arguments.count("levels", levels, 0, MAX_LEVELS, "None chooses it from the levels' decay.")
        if reason := refusal(checked_sde(sde), payoff):
            raise ValueError(reason)
        super().__init__(sde, payoff, samples, levels, options)
        self._beta = arguments.positive("beta", beta)

    def _settings(self) -> dict[str, Any]:
        return {"levels": self._levels, "beta": self._beta}

    def _method(self, problem: Problem, traits: Traits) -> StochasticGrid:
        return StochasticGrid(problem, traits)

    def _textbook(self, problem: Problem, traits: Traits, sampling: Sampling) -> Summary:
        """Level n takes the next floor(m p_n) points of one set, and their sum is divided by m p_n."""
        t0, t1 = problem.given_times
        # Batch items share the counts, and no item's value may depend on another's horizon.
        horizon = 1.0 if t0.ndim or t1.ndim or t0.is_meta or t1.is_meta else abs(t1.item() - t0.item())
        samples, levels = self._samples, self._levels
        ideal = poisson_shares(samples, self._beta * horizon, MAX_LEVELS if levels is None else levels)
        counts = [math.floor(share) for share in ideal]
        shares = [Share(n, max(1, count), 0, start=sum(counts[:n])) for n, count in enumerate(counts)]
        series = StochasticGrid(problem, traits).series(None)
        tallies = integrate(series, shares, sampling)
        kept = [count / share if count else 0.0 for count, share in zip(counts, ideal, strict=True)]
        error = None if sampling.replicates > 1 else tallies[0].spread / samples**0.5
        summary = Summary(tallies, problem.dtype, kept, resolution=series.resolution(tallies))
        if horizon == 0:
            summary.bias = torch.zeros_like(tallies[0].mean)
            return summary
        truncation = decay.assess(summary, error).bias
        assert truncation is not None
        lost = [(1 - part) * tally.mean.abs() for part, tally in zip(kept, tallies, strict=True)]
        summary.bias = sum(lost, truncation)
        if not all(counts):
            message = (
                f"With samples={samples} and beta={self._beta}, floor(m p_n) gives level {counts.index(0)} no "
                "path. Raise samples, lower beta, or use variance_reduction=True."
            )
            summary.diagnostics.insert(0, Diagnostic(torch.ones_like(summary.bias, dtype=torch.bool), lambda: message))
        return summary
