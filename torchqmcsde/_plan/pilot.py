"""A small run on points of its own, which measures the levels and chooses their changes of variable."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .._engine.chunks import Allocation, power_of_two_below
from .._engine.evaluator import Sampling
from .._engine.integration import integrate
from .._engine.reduction import PLAIN, SORTED, VarianceReduction, reflectors_onto
from .._engine.running_sums import RunningSums
from .._judge.summary import Summary
from .allocation import Costs
from .importance import carried_mixture
from .plan import WEIGHTED_COUNT, LevelPlan, S
from .rotation import Rotation, learn_rotation
from .series import Series
from .trials import MANY_POINTS, Trials, with_measured_rate

PILOT_SEED = (0, 0, 1)  # a user's seed has two words, so the pilot's points are never a call's points
_REPLICATES = 8  # they give a variance to a factor of about 1.7
_SEARCHING = VarianceReduction(1, 2.5)  # for a payoff that the pilot never saw move: it reaches 5 sigma on 2% of paths
_GRADIENT_PATHS, _SORTED_TRIAL = 128, 256  # 8 for each direction; points from which sorting shows its gain
_BRIEF_REPLICATES, _BRIEF_WIDENING = 4, 1.3  # the fewest that rank two trials; a mild widening
_SEPARABLE = 0.8  # a sum over the problem's own axes suits the points as it is
_USUAL_RATE, _SORTED_RATE = 1.4, 1.8  # the most that one count of points is taken to show

T = TypeVar("T")


def output_scale(sums: Sequence[RunningSums]) -> Tensor:
    """A yardstick for each output, so that outputs in different units count alike. Infinite if none varies."""
    spread = torch.stack([level_sums.spread for level_sums in sums[:2]]).sum(0)
    return spread.where(spread > 0, math.inf)


def likely_rate(reduction: VarianceReduction, level_sums: RunningSums) -> float:
    """Points that have gained g over iid ones by count n are taken to go on at the rate 1 + log g / log n."""
    if level_sums.count < 2 * WEIGHTED_COUNT and not reduction.sorting:  # too few to have gained much yet
        return _USUAL_RATE
    gain = (level_sums.spread.square() / level_sums.count / level_sums.variance).nan_to_num(math.inf).min().item()
    rate = 1 + math.log(max(1, gain)) / math.log(max(2, level_sums.count))
    return min(rate, _SORTED_RATE if reduction.sorting else _USUAL_RATE)


def _carried(series: Series[S], reduction: VarianceReduction, source: int, level: int) -> VarianceReduction:
    carry, dimension = partial(series.carried, source=source, target=level), series.level(level).dimension
    if reduction.mixture is not None:
        return carried_mixture(reduction, carry)
    if reduction.sorting:
        return reduction if series.sorted_level(level) else PLAIN
    reduction = replace(reduction, widened=min(reduction.widened, dimension))
    if reduction.reflectors is None:
        return reduction
    axes = carry(reduction.axes(min(len(reduction.reflectors), dimension)))
    return replace(reduction, reflectors=reflectors_onto(torch.linalg.qr(axes.T)[0].T))


def inherited(
    series: Series[S], plans: Sequence[LevelPlan], level: int, usual: VarianceReduction = PLAIN
) -> VarianceReduction:
    """The reduction for a new level, after those of `plans`."""
    if plans and plans[0].reduction.mixture is not None:
        return _carried(series, plans[0].reduction, 0, level)
    source = max((other for other in range(len(plans)) if series.alike(level, other)), default=None)
    if source is None and usual.sorting and not series.sorted_level(level):
        return PLAIN
    return usual if source is None else _carried(series, plans[source].reduction, source, level)


class Pilot(Generic[S]):
    """Holds, for each level met so far, its best `LevelPlan` and its largest `RunningSums`. Call under `no_grad`.

    A level keeps the `usual` reduction until `refine` finds a better one. `graphed` says that a gradient may be wanted.
    """

    def __init__(
        self, series: Series[S], sampling: Sampling, usual: VarianceReduction = PLAIN, graphed: bool = False
    ) -> None:
        self.series, self._usual, self._replicates = series, usual, sampling.replicates
        self.sampling = replace(sampling, seed=PILOT_SEED, replicates=_REPLICATES, check=True)
        self.sums: list[RunningSums] = []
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
        return self.remembered(lambda: self.series.summarize(self.sums))

    @property
    def costs(self) -> Costs:
        return self.series.costs([plan.reduction for plan in self.plans])

    @property
    def tunable(self) -> bool:
        return self.sampling.points != "iid" and not self._usual.mixture and not self.series.diverges(self.sums)

    def survey(self, highest: int, count: int) -> None:
        """Meet the levels up to `highest`, with about the work of `count` points of level 0 for each."""
        new, plans = range(len(self.sums), highest + 1), list(self.plans)
        for level in new:
            plans.append(LevelPlan(inherited(self.series, plans, level, self._usual)))
        counts = {i: _SORTED_TRIAL if plans[i].reduction.sorting else self.series.survey_count(i, count) for i in new}
        self._measure(
            [plans[level].allocation(level, counts[level], False) for level in new], [plans[i].reduction for i in new]
        )

    def _measure(self, allocations: Sequence[Allocation], reductions: Sequence[VarianceReduction]) -> None:
        sums, self._memo = integrate(self.series, allocations, self.sampling), {}
        for allocation, level_sums in zip(allocations, sums, strict=True):
            self.sums[allocation.level : allocation.level + 1] = [level_sums]
        if len(self.plans) < 2:
            self.scale = output_scale(self.sums)
        for allocation, reduction, level_sums in zip(allocations, reductions, sums, strict=True):
            self.plans[allocation.level : allocation.level + 1] = [self._measured(reduction, level_sums)]

    def drop_from(self, level: int) -> None:
        if level < len(self.sums):
            self.sums, self.plans, self._memo = self.sums[:level], self.plans[:level], {}

    def _measured(self, reduction: VarianceReduction, level_sums: RunningSums) -> LevelPlan:
        variances, readout = level_sums.variance / self.scale.square(), self.sampling.readout
        variance = (variances[readout.entries] if readout else variances).mean().item()
        rate = 1.0 if self.sampling.points == "iid" else likely_rate(reduction, level_sums)
        return LevelPlan(reduction, variance if math.isfinite(variance) else math.inf, level_sums.count, rate)

    def hoped_variance(self, level: int, count: int) -> float:
        """At `count` points. Any reduction may keep up its gain for a while, but only sorted paths do so for long."""
        plan = self.plans[level]
        near = min(count, 16 * plan.measured_at)
        rate = max(plan.rate, likely_rate(SORTED, self.sums[level]))
        return replace(plan, rate=rate).variance_at(near) * (near / count) ** (rate if plan.reduction.sorting else 1.2)

    def with_sorting(self, counts: Sequence[int], least: int) -> "Pilot[S] | None":
        """A copy in which paths are sorted on every level that allows it, if one of those gets the `least` count."""
        levels = [level for level in range(len(self.sums)) if self.series.sorted_level(level)]
        if max((counts[level] for level in levels), default=0) < least or not self.sums[0].span.any():
            return None
        size = _SORTED_TRIAL * (1 if levels[1:] else 2)
        allocations = [Allocation(level, size, level, reduction=SORTED) for level in levels]
        other = copy.copy(self)
        other.sums, other.plans = list(self.sums), list(self.plans)
        other._measure(allocations, [SORTED] * len(allocations))
        return None if self.series.diverges(other.sums) else other

    def _worth_tuning(self, counts: Sequence[int]) -> list[Trials]:
        if not self.sums[0].span.any():
            self.plans[0] = replace(self.plans[0], reduction=_SEARCHING)
        rounding, least = (8 * torch.finfo(self.series.dtype).eps) ** 2, max(WEIGHTED_COUNT, 128 // self._replicates)
        return [
            Trials(level, self.series.level(level).dimension, count, self._required_widening_gain(level, count))
            for level, count in enumerate(counts)
            if count >= least and rounding < self.plans[level].variance < math.inf
        ]

    def refine_briefly(self, counts: Sequence[int]) -> None:
        """With about twice the paths of a call. The slopes alone decide the rotation, and one trial the widening."""
        tuned, entries = self._worth_tuning(counts), []
        for each in tuned:
            paths = each.count * self._replicates
            rotation = self._rotation(each.level, min(_GRADIENT_PATHS, paths * 3 // 8))
            reduction = VarianceReduction(
                reflectors=rotation.reflectors if rotation and rotation.separable < _SEPARABLE else None
            )
            size = max(WEIGHTED_COUNT, power_of_two_below(min(each.count, paths / _BRIEF_REPLICATES)))
            entries += [(each, reduction, size), (each, replace(reduction, widened=1, scale=_BRIEF_WIDENING), size)]
        self._try(entries, replace(self.sampling, replicates=_BRIEF_REPLICATES))
        for each in tuned:
            self.plans[each.level] = each.results[0][0]
        self._memo, self.tuned = {}, [each.level for each in tuned]

    def refine(self, counts: Sequence[int]) -> None:
        """Choose a reduction for each level that will get `counts` points: short trials, then a longer final."""
        tuned = self._worth_tuning(counts)
        self._try(
            [
                (each, reduction, each.short)
                for each in tuned
                for reduction in each.candidates(self._rotation(each.level, _GRADIENT_PATHS))
            ]
        )
        self._try([(each, reduction, each.short) for each in tuned for reduction in each.shifted])
        finals = [(each, plan) for each in tuned for plan in each.shortlist]
        for each, _ in finals:
            each.results = []
        self._try([(each, plan.reduction, each.long) for each, plan in finals])
        for each in tuned:
            self.plans[each.level], self.sums[each.level] = each.results[0]
        for each, earlier in finals:
            if earlier.reduction is each.best:
                self.plans[each.level] = with_measured_rate(earlier, self.plans[each.level])
        self._memo, self.tuned = {}, [each.level for each in tuned]
        self._pass_on(self.tuned)

    def _pass_on(self, tuned: Sequence[int]) -> None:
        """A tuned reduction also serves the levels that are alike."""
        for level, plan in enumerate(self.plans):
            if level not in tuned and (sources := [other for other in tuned if self.series.alike(level, other)]):
                self.plans[level] = replace(
                    plan, reduction=_carried(self.series, self.plans[sources[-1]].reduction, sources[-1], level)
                )

    def _required_widening_gain(self, level: int, count: int) -> float:
        """How much widening must gain. It seldom helps a bounded payoff, and its weights add noise to gradients."""
        if self.training and count <= MANY_POINTS:
            return 3.0
        level_sums, payoff = self.sums[level], level == 0 or self.series.alike(level, 0)
        return 2.5 if payoff and (level_sums.span <= 4.5 * level_sums.spread).all() else 1.0

    def _rotation(self, level: int, paths: int) -> Rotation | None:
        if self.series.level(level).dimension == 1:
            return None
        shape = torch.Size((*self.series.batch, *self.series.outputs))
        scale = self.scale.flatten()[: shape.numel()].view(shape)
        return self.sampling.agreed(
            partial(learn_rotation, self.series, level, paths, self.sampling, scale, self._graphed)
        )

    def _try(self, entries: Sequence[tuple[Trials, VarianceReduction, int]], sampling: Sampling | None = None) -> None:
        """Try reductions, those of one level on the same points, and rank them among that level's results."""
        allocations = [
            Allocation(trials.level, size, trials.level, reduction=reduction) for trials, reduction, size in entries
        ]
        sums = integrate(self.series, allocations, sampling or self.sampling) if allocations else []
        for (trials, reduction, _), level_sums in zip(entries, sums, strict=True):
            trials.enter(self._measured(reduction, level_sums), level_sums)
