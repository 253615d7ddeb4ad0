"""The reductions tried for one level, and how they rank."""

import bisect
import math
from dataclasses import replace

from .._engine.chunks import power_of_two_below
from .._engine.reduction import VarianceReduction
from .._engine.running_sums import RunningSums
from .plan import WEIGHTED_COUNT, LevelPlan
from .rotation import Rotation

MANY_POINTS = 1024  # past which a better rate outweighs a better trial
_FEW_DIMENSIONS = 9  # so few can all be widened; beyond that the weights' own variance takes over
_SHIFT = 0.7  # standard deviations: about half way to where a call pays most
_OWN_AXES = 128  # with more coordinates, the points cannot follow even their pairs, and the rate stays low


class Trials:
    """For a level that will get `count` points. A widened reduction must gain the factor `required_gain`."""

    def __init__(self, level: int, dimension: int, count: int, required_gain: float) -> None:
        self.level, self.dimension, self.count, self._required_gain = level, dimension, count, required_gain
        self.short = min(256, max(WEIGHTED_COUNT, power_of_two_below(count / 4)))
        self.long = min(2048, max(power_of_two_below(count / 8), 4 * self.short * (required_gain > 1)))
        self.results: list[tuple[LevelPlan, RunningSums]] = []  # the best first

    def _score(self, plan: LevelPlan) -> float:
        """Trials are noisy, so a reduction must clearly beat the usual winner, which has one widened coordinate.

        Widening them all raises the rate, and so does keeping the problem's own axes. Both show only with more
        points than a trial has.
        """
        widened, turning = (
            plan.reduction.widened,
            2.0 if self.count > MANY_POINTS and self.dimension <= _OWN_AXES else 0.7,
        )
        gain = (self.count / plan.measured_at) ** (0.1 * min(3, widened) * (widened == self.dimension))
        required_gain = (1 if widened in (1, self.dimension) else 1.6) * (
            1 if plan.reduction.reflectors is None else turning
        )
        return plan.variance * required_gain * (self._required_gain if widened else 1) / gain

    def enter(self, plan: LevelPlan, level_sums: RunningSums) -> None:
        bisect.insort(self.results, (plan, level_sums), key=lambda result: self._score(result[0]))

    @property
    def best(self) -> VarianceReduction:
        return self.results[0][0].reduction

    def candidates(self, rotation: Rotation | None) -> list[VarianceReduction]:
        dimension = self.dimension
        widenings = {0: 1.0, 1: 1.5} | ({dimension: 1.4} if 1 < dimension <= _FEW_DIMENSIONS else {3: 1.25})
        return [
            VarianceReduction(widened, scale, reflectors=reflectors)
            for reflectors in ([None] if rotation is None else [None, rotation.reflectors])
            for widened, scale in widenings.items()
            if widened <= dimension
        ]

    @property
    def shifted(self) -> list[VarianceReduction]:
        """A lopsided payoff does better with the points moved toward its mass."""
        affordable = self.best.widened and self.count >= 4 * self.short
        return [replace(self.best, shift=shift) for shift in (-_SHIFT, _SHIFT)] if affordable else []

    @property
    def shortlist(self) -> list[LevelPlan]:
        """The two best, if a longer trial can be afforded. Where widening is in doubt, the best without it too."""
        plans = [plan for plan, _ in self.results]
        if self._required_gain == 1 or not plans[0].reduction.widened:
            return plans[:2] if self.count >= 32 * self.short else []
        return [plans[0], next(plan for plan in plans if not plan.reduction.widened)]


def with_measured_rate(earlier: LevelPlan, later: LevelPlan) -> LevelPlan:
    if not (0 < earlier.variance < math.inf and 0 < later.variance < math.inf):
        return later
    if later.measured_at == earlier.measured_at:
        return later
    rate = math.log(earlier.variance / later.variance) / math.log(later.measured_at / earlier.measured_at)
    return replace(later, rate=min(2.5, max(1.0, (rate + later.rate) / 2)))  # halfway, since it is noisy
