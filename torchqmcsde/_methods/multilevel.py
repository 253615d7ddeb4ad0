"""Multilevel quasi-Monte Carlo on coupled time grids."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._model import arguments
from .._model.linear import with_outputs
from .._model.probe import Traits
from .._model.problem import Problem
from .._model.sde import SDE
from .._quadrature.allocation import power_of_two_below
from .._quadrature.chunks import Share
from .._quadrature.engine import integrate
from .._quadrature.evaluator import Sampling
from .._quadrature.summary import Summary
from .._quadrature.tally import Tally
from .estimator import DEFAULT_SAMPLES, Estimator
from .options import SharedOptions, checked_steps
from .stepping.coarsest import coarsest_doublings, grids_agree
from .stepping.dynamics import principal_factors
from .stepping.extrapolation import extrapolate
from .stepping.levels import GridLevels
from .stepping.selection import SCHEME_NAMES, check_scheme, scheme_for
from .stepping.time_profile import examine_time

MAX_LEVELS = 16
_FINEST_STEPS = 1 << 14  # of a grid that the library chooses by itself
_TEXTBOOK_STEPS, _TEXTBOOK_LEVELS = 4, 4


class CoupledGrids(GridLevels):
    """Grid levels that know their bias."""

    shallowest = 3  # three corrections: two to show an order, and one to check it

    def __init__(
        self, problem: Problem, traits: Traits, scheme: str, steps: int, setup: dict[str, Tensor] | None
    ) -> None:
        doublings = int((setup or {}).get("doublings", 0))
        super().__init__(problem, traits, scheme_for(scheme, problem, traits), steps, setup, doublings)
        self.deepest = max(self.shallowest, (_FINEST_STEPS // max(1, self.steps_at(0))).bit_length() - 1)

    def summarize(self, tallies: Sequence[Tally], error: Tensor | None = None) -> Summary:
        jump = tallies[0].span
        if self.problem.check and any(((tally.span == 0) & (jump > 0)).any() for tally in tallies[1:]):
            jump = jump * ~self._exact
        return extrapolate(tallies, self.dtype, self.scheme.order, jump)

    @cached_property
    def _exact(self) -> Tensor:
        with self.problem.dry_run():
            return with_outputs(grids_agree(self), len(self.outputs))

    def load(self, level: int, levels: int) -> float:
        return {levels - 1: 3.0, levels - 2: 1.5}.get(level, 1.0)

    def diverges(self, tallies: Sequence[Tally]) -> bool:
        return not all(tally.mean.isfinite().all() for tally in tallies)


def grid_setup(problem: Problem, traits: Traits, scheme: str, sampling: Sampling) -> dict[str, Tensor]:
    """The noise's principal components, the coefficients' jumps in time, and the doublings of the coarsest grid."""
    breaks, least = examine_time(problem)
    setup = principal_factors(problem) | ({"breaks": torch.from_numpy(breaks)} if len(breaks) else {})
    doublings = coarsest_doublings(CoupledGrids(problem, traits, scheme, 1, setup), sampling, least)
    return setup | {"doublings": torch.tensor(doublings, device="cpu")}


class Multilevel(Estimator):
    """The mean on a coarse grid, plus corrections from halving its steps again and again.

    The corrections are small, so they need few paths. They also show the discretization bias, which is
    extrapolated away where their decay supports that. What remains is reported as `bias`.

    Args:
        sde: A `tq.SDE`.
        payoff: `payoff(x)` of the final state, a `PathPayoff` or a `RunningCost`.
        scheme: As for `FixedGrid`.
        levels: The number of corrections. None adds them until the bias is well under the sampling error.
        steps: The steps of the coarsest grid. None takes the first that is stable.
        (shared)
    """

    def __init__(
        self,
        sde: SDE,
        payoff: Any,
        *,
        scheme: str = "auto",
        levels: int | None = None,
        steps: int | None = None,
        samples: int = DEFAULT_SAMPLES,
        **options: Unpack[SharedOptions],
    ) -> None:
        if levels is not None:
            levels = arguments.count("levels", levels, 0, MAX_LEVELS, "Each level doubles the steps; None chooses.")
        super().__init__(sde, payoff, samples, levels, options)
        self._scheme = arguments.choice("scheme", scheme, SCHEME_NAMES)
        self._steps = None if steps is None else checked_steps(steps)
        checked_steps((self._steps or 1) << (levels or CoupledGrids.shallowest), "steps * 2**levels")

    def _settings(self) -> dict[str, Any]:
        return {"scheme": self._scheme, "levels": self._request.levels, "steps": self._steps}

    def _admit(self, problem: Problem) -> None:
        check_scheme(self._scheme, problem)

    def _setup(self, problem: Problem, traits: Traits, sampling: Sampling) -> dict[str, Tensor]:
        return principal_factors(problem) if self._steps else grid_setup(problem, traits, self._scheme, sampling)

    def _series(self, problem: Problem, traits: Traits, setup: dict[str, Tensor]) -> CoupledGrids:
        return CoupledGrids(problem, traits, self._scheme, self._steps or 1, setup)

    def _textbook(self, problem: Problem, traits: Traits, sampling: Sampling) -> Summary:
        """With no pilot, each level simply gets half the paths of the one before."""
        samples, levels = self._request
        grids = CoupledGrids(problem, traits, self._scheme, self._steps or _TEXTBOOK_STEPS, None)
        highest = _TEXTBOOK_LEVELS if levels is None else levels
        shares = [Share(level, power_of_two_below(samples / 2 ** (level + 1)), level) for level in range(highest + 1)]
        tallies = integrate(grids, shares, sampling)
        return grids.summarize(tallies, None if sampling.replicates > 1 else tallies[0].spread / samples**0.5)
