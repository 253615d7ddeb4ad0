"""A small run on points of its own, which measures the levels and chooses their changes of variable."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .allocation import Costs
from .chunks import Share, power_of_two_below
from .engine import integrate
from .evaluator import Sampling
from .importance import carried_mixture
from .plan import WEIGHTED_COUNT, LevelPlan, S
from .rotation import Rotation, learn_rotation
from .series import Series
from .summary import Summary
from .tally import Tally
from .trials import MANY_POINTS, Trials, with_measured_rate
from .warp import PLAIN, SORTED, Warp, reflectors_onto

PILOT_SEED = (0, 0, 1)  # a user's seed has two words, so the pilot's points are never a call's points
_REPLICATES = 8  # they give a variance to a factor of about 1.7
_SEARCHING = Warp(1, 2.5)  # for a payoff that the pilot never saw move: it reaches 5 sigma on 2% of paths
_GRADIENT_PATHS, _SORTED_TRIAL = 128, 256  # 8 for each direction; points from which sorting shows its gain
_BRIEF_REPLICATES, _BRIEF_WIDENING = 4, 1.3  # the fewest that rank two trials; a mild widening
_SEPARABLE = 0.8  # a sum over the problem's own axes suits the points as it is
_USUAL_RATE, _SORTED_RATE = 1.4, 1.8  # the most that one count of points is taken to show

T = TypeVar("T")


def output_scale(tallies: Sequence[Tally]) -> Tensor:
    """A yardstick for each output, so that outputs in different units count alike. Infinite if none varies."""
    spread = torch.stack([tally.spread for tally in tallies[:2]]).sum(0)
    return spread.where(spread > 0, math.inf)


def likely_rate(warp: Warp, tally: Tally) -> float:
    """Points that have gained g over iid ones by count n are taken to go on at the rate 1 + log g / log n."""
    if tally.count < 2 * WEIGHTED_COUNT and not warp.sorting:  # too few to have gained much yet
        return _USUAL_RATE
    gain = (tally.spread.square() / tally.count / tally.variance).nan_to_num(math.inf).min().item()
    rate = 1 + math.log(max(1, gain)) / math.log(max(2, tally.count))
    return min(rate, _SORTED_RATE if warp.sorting else _USUAL_RATE)


def _carried(series: Series[S], warp: Warp, source: int, level: int) -> Warp:
    carry, dimension = partial(series.carried, source=source, target=level), series.level(level).dimension
    if warp.mixture is not None:
        return carried_mixture(warp, carry)
    if warp.sorting:
        return warp if series.sorted_level(level) else PLAIN
    warp = replace(warp, widened=min(warp.widened, dimension))
    if warp.reflectors is None:
        return warp
    axes = carry(warp.axes(min(len(warp.reflectors), dimension)))
    return replace(warp, reflectors=reflectors_onto(torch.linalg.qr(axes.T)[0].T))


def inherited(series: Series[S], plans: Sequence[LevelPlan], level: int, usual: Warp = PLAIN) -> Warp:
    """The warp for a new level, after those of `plans`."""
    if plans and plans[0].warp.mixture is not None:
        return _carried(series, plans[0].warp, 0, level)
    source = max((other for other in range(len(plans)) if series.alike(level, other)), default=None)
    if source is None and usual.sorting and not series.sorted_level(level):
        return PLAIN
    return usual if source is None else _carried(series, plans[source].warp, source, level)


class Pilot(Generic[S]):
    """Holds, for each level met so far, its best `LevelPlan` and its largest `Tally`. Call under `no_grad`.

    A level keeps the `usual` warp until `refine` finds a better one. `graphed` says that a gradient may be wanted.
    """

    def __init__(self, series: Series[S], sampling: Sampling, usual: Warp = PLAIN, graphed: bool = False) -> None:
        self.series, self._usual, self._replicates = series, usual, sampling.replicates
        self.sampling = replace(sampling, seed=PILOT_SEED, replicates=_REPLICATES, check=True)
        self.tallies: list[Tally] = []
        self.plans: list[LevelPlan] = []
        self.training = sampling.replicates == 1 or any(tensor.requires_grad for tensor in series.parameters())
        self._graphed, self.tuned = graphed, list[int]()
        self._memo: dict[object, Any] = {}

    def remembered(self, compute: Callable[[], T]) -> T:
        """The result of this function, kept until a level is measured anew."""
        if (key := compute.__code__) not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    @property
    def summary(self) -> Summary:
        return self.remembered(lambda: self.series.summarize(self.tallies))

    @property
    def costs(self) -> Costs:
        return self.series.costs([plan.warp for plan in self.plans])

    @property
    def tunable(self) -> bool:
        return self.sampling.points != "iid" and not self._usual.mixture and not self.series.diverges(self.tallies)

    def survey(self, highest: int, count: int) -> None:
        """Meet the levels up to `highest`, with about the work of `count` points of level 0 for each."""
        new, plans = range(len(self.tallies), highest + 1), list(self.plans)
        for level in new:
            plans.append(LevelPlan(inherited(self.series, plans, level, self._usual)))
        counts = {i: _SORTED_TRIAL if plans[i].warp.sorting else self.series.survey_count(i, count) for i in new}
        self._measure([plans[level].share(level, counts[level], False) for level in new], [plans[i].warp for i in new])

    def _measure(self, shares: Sequence[Share], warps: Sequence[Warp]) -> None:
        tallies, self._memo = integrate(self.series, shares, self.sampling), {}
        for share, tally in zip(shares, tallies, strict=True):
            self.tallies[share.level : share.level + 1] = [tally]
        if len(self.plans) < 2:
            self.scale = output_scale(self.tallies)
        for share, warp, tally in zip(shares, warps, tallies, strict=True):
            self.plans[share.level : share.level + 1] = [self._measured(warp, tally)]

    def drop_from(self, level: int) -> None:
        if level < len(self.tallies):
            self.tallies, self.plans, self._memo = self.tallies[:level], self.plans[:level], {}

    def _measured(self, warp: Warp, tally: Tally) -> LevelPlan:
        variances, readout = tally.variance / self.scale.square(), self.sampling.readout
        variance = (variances[readout.entries] if readout else variances).mean().item()
        rate = 1.0 if self.sampling.points == "iid" else likely_rate(warp, tally)
        return LevelPlan(warp, variance if math.isfinite(variance) else math.inf, tally.count, rate)

    def hoped_variance(self, level: int, count: int) -> float:
        """At `count` points. Any warp may keep up its gain for a while, but only sorted paths do so for long."""
        plan = self.plans[level]
        near = min(count, 16 * plan.measured_at)
        rate = max(plan.rate, likely_rate(SORTED, self.tallies[level]))
        return replace(plan, rate=rate).variance_at(near) * (near / count) ** (rate if plan.warp.sorting else 1.2)

    def with_sorting(self, counts: Sequence[int], least: int) -> "Pilot[S] | None":
        """A copy in which paths are sorted on every level that allows it, if one of those gets the `least` count."""
        levels = [level for level in range(len(self.tallies)) if self.series.sorted_level(level)]
        if max((counts[level] for level in levels), default=0) < least or not self.tallies[0].span.any():
            return None
        size = _SORTED_TRIAL * (1 if levels[1:] else 2)
        shares = [Share(level, size, level, warp=SORTED) for level in levels]
        other = copy.copy(self)
        other.tallies, other.plans = list(self.tallies), list(self.plans)
        other._measure(shares, [SORTED] * len(shares))
        return None if self.series.diverges(other.tallies) else other

    def _worth_tuning(self, counts: Sequence[int]) -> list[Trials]:
        if not self.tallies[0].span.any():
            self.plans[0] = replace(self.plans[0], warp=_SEARCHING)
        rounding, least = (8 * torch.finfo(self.series.dtype).eps) ** 2, max(WEIGHTED_COUNT, 128 // self._replicates)
        return [
            Trials(level, self.series.level(level).dimension, count, self._widening_handicap(level, count))
            for level, count in enumerate(counts)
            if count >= least and rounding < self.plans[level].variance < math.inf
        ]

    def refine_briefly(self, counts: Sequence[int]) -> None:
        """With about twice the paths of a call. The slopes alone decide the rotation, and one trial the widening."""
        tuned, entries = self._worth_tuning(counts), []
        for each in tuned:
            paths = each.count * self._replicates
            rotation = self._rotation(each.level, min(_GRADIENT_PATHS, paths * 3 // 8))
            warp = Warp(reflectors=rotation.reflectors if rotation and rotation.separable < _SEPARABLE else None)
            size = max(WEIGHTED_COUNT, power_of_two_below(min(each.count, paths / _BRIEF_REPLICATES)))
            entries += [(each, warp, size), (each, replace(warp, widened=1, scale=_BRIEF_WIDENING), size)]
        self._try(entries, replace(self.sampling, replicates=_BRIEF_REPLICATES))
        for each in tuned:
            self.plans[each.level] = each.results[0][0]
        self._memo, self.tuned = {}, [each.level for each in tuned]

    def refine(self, counts: Sequence[int]) -> None:
        """Choose a warp for each level that will get `counts` points: short trials, then a longer final."""
        tuned = self._worth_tuning(counts)
        self._try(
            [
                (each, warp, each.short)
                for each in tuned
                for warp in each.candidates(self._rotation(each.level, _GRADIENT_PATHS))
            ]
        )
        self._try([(each, warp, each.short) for each in tuned for warp in each.shifted])
        finals = [(each, plan) for each in tuned for plan in each.finalists]
        for each, _ in finals:
            each.results = []
        self._try([(each, plan.warp, each.long) for each, plan in finals])
        for each in tuned:
            self.plans[each.level], self.tallies[each.level] = each.results[0]
        for each, earlier in finals:
            if earlier.warp is each.best:
                self.plans[each.level] = with_measured_rate(earlier, self.plans[each.level])
        self._memo, self.tuned = {}, [each.level for each in tuned]
        self._pass_on(self.tuned)

    def _pass_on(self, tuned: Sequence[int]) -> None:
        """A tuned warp also serves the levels that are alike."""
        for level, plan in enumerate(self.plans):
            if level not in tuned and (sources := [other for other in tuned if self.series.alike(level, other)]):
                self.plans[level] = replace(
                    plan, warp=_carried(self.series, self.plans[sources[-1]].warp, sources[-1], level)
                )

    def _widening_handicap(self, level: int, count: int) -> float:
        """How much widening must gain. It seldom helps a bounded payoff, and its weights add noise to gradients."""
        if self.training and count <= MANY_POINTS:
            return 3.0
        tally, payoff = self.tallies[level], level == 0 or self.series.alike(level, 0)
        return 2.5 if payoff and (tally.span <= 4.5 * tally.spread).all() else 1.0

    def _rotation(self, level: int, paths: int) -> Rotation | None:
        if self.series.level(level).dimension == 1:
            return None
        shape = torch.Size((*self.series.batch, *self.series.outputs))
        scale = self.scale.flatten()[: shape.numel()].view(shape)
        return self.sampling.agreed(
            partial(learn_rotation, self.series, level, paths, self.sampling, scale, self._graphed)
        )

    def _try(self, entries: Sequence[tuple[Trials, Warp, int]], sampling: Sampling | None = None) -> None:
        """Try warps, those of one level on the same points, and rank them among that level's results."""
        shares = [Share(trials.level, size, trials.level, warp=warp) for trials, warp, size in entries]
        tallies = integrate(self.series, shares, sampling or self.sampling) if shares else []
        for (trials, warp, _), tally in zip(entries, tallies, strict=True):
            trials.enter(self._measured(warp, tally), tally)
