"""A small run on points of its own, which measures the levels and chooses their changes of variable."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .allocation import power_of_two_below
from .chunks import Share
from .engine import integrate
from .evaluator import Sampling
from .integrand import Integrand
from .plan import WEIGHTED_COUNT, LevelPlan
from .rotation import learn_rotation
from .tally import Tally
from .warp import PLAIN, Warp

PILOT_SEED = (0, 0, 1)  # a user's seed has two words, so the pilot's points are never a call's points
_REPLICATES = 8
_FEW_DIMENSIONS = 9  # so few can all be widened; beyond that the weights' own variance takes over
_SHIFT = 0.7
_MANY_POINTS = 1024
_SEARCHING = Warp(1, 2.5)  # for a payoff that the pilot never saw move: it reaches 5 sigma on 2% of paths
_GRADIENT_PATHS = 128


def output_scale(tallies: Sequence[Tally]) -> Tensor:
    """A yardstick for each output, so that outputs in different units count alike. Infinite if none varies."""
    spread = torch.stack([tally.spread for tally in tallies[:2]]).sum(0)
    return spread.where(spread > 0, math.inf)


class _Field:
    """The warps tried for a level that will get `count` points, best first."""

    def __init__(self, level: int, dimension: int, count: int, toll: float) -> None:
        self.level, self.dimension, self.count, self._toll = level, dimension, count, toll
        self.short = min(256, max(WEIGHTED_COUNT, power_of_two_below(count / 4)))
        self.long = min(2048, max(power_of_two_below(count / 8), 4 * self.short * (toll > 1)))
        self.results: list[tuple[LevelPlan, Tally]] = []

    def _score(self, plan: LevelPlan) -> float:
        """Trials are noisy, so a warp must clearly beat the usual winner, which has one widened coordinate.

        Widening them all raises the rate, and so does keeping the problem's own axes. Both show only with more
        points than a trial has.
        """
        widened, turning = plan.warp.widened, 2.0 if self.count > _MANY_POINTS else 0.7
        gain = (self.count / plan.measured_at) ** (0.1 * min(3, widened) * (widened == self.dimension))
        handicap = (1 if widened in (1, self.dimension) else 1.6) * (1 if plan.warp.reflectors is None else turning)
        return plan.variance * handicap * (self._toll if widened else 1) / gain

    def enter(self, plan: LevelPlan, tally: Tally) -> None:
        bisect.insort(self.results, (plan, tally), key=lambda result: self._score(result[0]))

    @property
    def finalists(self) -> list[LevelPlan]:
        """The two best, if a longer trial can be afforded. Where widening is in doubt, the best without it too."""
        plans = [plan for plan, _ in self.results]
        if self._toll == 1 or not plans[0].warp.widened:
            return plans[:2] if self.count >= 32 * self.short else []
        return [plans[0], next(plan for plan in plans if not plan.warp.widened)]

    @property
    def best(self) -> Warp:
        return self.results[0][0].warp


class Pilot:
    """Holds, for each level met so far, its best `LevelPlan` and its largest `Tally`. Call under `no_grad`.

    A level keeps the `usual` warp until `refine` finds a better one.
    """

    def __init__(self, integrand: Integrand, sampling: Sampling, usual: Warp = PLAIN) -> None:
        self.integrand, self._usual = integrand, usual
        self.sampling = replace(sampling, seed=PILOT_SEED, replicates=_REPLICATES)
        self.tallies: list[Tally] = []
        self.plans: list[LevelPlan] = []
        self._worth_tuning = max(WEIGHTED_COUNT, 128 // sampling.replicates)
        self._training = sampling.replicates == 1 or any(tensor.requires_grad for tensor in integrand.parameters())
        self._rate = 1.0 if sampling.points == "iid" else 1.4

    @property
    def costs(self) -> list[float]:
        return [self.integrand.level(index).cost for index in range(len(self.tallies))]

    def survey(self, highest: int, count: int) -> None:
        """Meet the levels up to `highest`, with the work of `count` points of level 0 for each."""
        new = range(len(self.tallies), highest + 1)
        unit = self.integrand.level(0).cost
        counts = [max(2, count // 8, power_of_two_below(count * unit / self.integrand.level(i).cost)) for i in new]
        shares = [LevelPlan(self._usual).share(i, count, False) for i, count in zip(new, counts, strict=True)]
        self.tallies += integrate(self.integrand, shares, self.sampling)
        if not new.start:
            self.scale = output_scale(self.tallies)
        self.plans += [self._measured(self._usual, self.tallies[index]) for index in new]

    def drop_from(self, level: int) -> None:
        del self.tallies[level:], self.plans[level:]

    def _measured(self, warp: Warp, tally: Tally) -> LevelPlan:
        variance = (tally.variance / self.scale.square()).mean().item()
        return LevelPlan(warp, variance if math.isfinite(variance) else math.inf, tally.count, self._rate)

    def refine(self, counts: Sequence[int]) -> None:
        """Choose a warp for each level that will get `counts` points: short trials, then a longer final."""
        if self.sampling.points == "iid":
            return
        if not self.tallies[0].span.any():
            self.plans[0] = replace(self.plans[0], warp=_SEARCHING)
        rounding = (8 * torch.finfo(self.integrand.dtype).eps) ** 2
        fields = [
            _Field(level, self.integrand.level(level).dimension, count, self._widening_toll(level, count))
            for level, count in enumerate(counts)
            if count >= self._worth_tuning and rounding < self.plans[level].variance < math.inf
        ]
        self._race([(f, warp, f.short) for f in fields for warp in self._candidates(f.level)])
        self._race([(f, warp, f.short) for f in fields if f.count >= 4 * f.short for warp in _shifted(f.best)])
        finals = [(f, plan, f.long) for f in fields for plan in f.finalists]
        for field, _, _ in finals:
            field.results = []
        self._race([(field, plan.warp, size) for field, plan, size in finals])
        for field in fields:
            self.plans[field.level], self.tallies[field.level] = field.results[0]
        for field, earlier, _ in finals:
            if earlier.warp is field.best:
                self.plans[field.level] = _with_measured_rate(earlier, self.plans[field.level])

    def _widening_toll(self, level: int, count: int) -> float:
        """How much widening must gain. It seldom helps a bounded payoff, and its weights add noise to gradients."""
        if self._training and count <= _MANY_POINTS:
            return 6.0
        tally = self.tallies[level]
        return 2.5 if level == 0 and (tally.span <= 4.5 * tally.spread).all() else 1.0

    def _candidates(self, level: int) -> list[Warp]:
        dimension = self.integrand.level(level).dimension
        rotations: list[Tensor | None] = [None]
        if dimension > 1:
            learn = partial(learn_rotation, self.integrand, level, _GRADIENT_PATHS, self.sampling, self.scale)
            learned = self.sampling.ranks.first(learn)
            rotations += [] if learned is None else [learned]
        widenings = {0: 1.0, 1: 1.5} | ({dimension: 1.4} if 1 < dimension <= _FEW_DIMENSIONS else {3: 1.25})
        return [
            Warp(widened, scale, reflectors=reflectors)
            for reflectors in rotations
            for widened, scale in widenings.items()
            if widened <= dimension
        ]

    def _race(self, entries: Sequence[tuple[_Field, Warp, int]]) -> None:
        """Try warps, those of one level on the same points, and rank them among the field's results."""
        shares = [Share(field.level, size, field.level, warp=warp) for field, warp, size in entries]
        tallies = integrate(self.integrand, shares, self.sampling) if shares else []
        for (field, warp, _), tally in zip(entries, tallies, strict=True):
            field.enter(self._measured(warp, tally), tally)


def _shifted(warp: Warp) -> list[Warp]:
    """A lopsided payoff does better with the points moved toward its mass."""
    return [replace(warp, shift=shift) for shift in (-_SHIFT, _SHIFT)] if warp.widened else []


def _with_measured_rate(earlier: LevelPlan, later: LevelPlan) -> LevelPlan:
    if not (0 < earlier.variance < math.inf and 0 < later.variance < math.inf):
        return later
    rate = math.log(earlier.variance / later.variance) / math.log(later.measured_at / earlier.measured_at)
    return replace(later, rate=min(2.5, max(1.0, (rate + later.rate) / 2)))  # halfway, since it is noisy
