"""The stopping rule that adds points and levels until sampling error and bias together meet a tolerance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from .._engine.chunks import power_of_two_below
from .._engine.evaluator import Sampling
from .._engine.reduction import PLAIN, VarianceReduction
from .._engine.running_sums import RunningSums
from .._judge.estimate import t_quantile
from .._judge.shortfall import Shortfall
from .._judge.summary import Diagnostic, Summary
from .._plan.pilot import Pilot
from .._plan.plan import WEIGHTED_COUNT, LevelPlan, Plan
from .._plan.series import Series
from .._plan.stopping import Decision, StoppingRule, WorkDone
from .._points import MAX_POINTS
from .forecast import Forecast, forecast

DEFAULT_RTOL = 1e-3  # three digits
# Stopping at the first small error bar favours bars that are small by chance. This margin pays for that.
_MARGIN = 1.2
_GROWTH = 6  # the most that a round multiplies the work by
_NEAREST_GOAL = 1 / 64  # of the present error. Levels for a goal further off can wait: the budget may end first.
_TUNING_SURVEYS = 6  # the time that tuning may take
_TUNING_PAYS = 4096  # points of level 0, in each replicate, whose work equals that of tuning
_COMPILED_GAIN = 8  # in the work that a second buys. Tuning gains nothing, since its slopes come from torch.
# On an accelerator a pass takes the time of its launches, up to a great many paths. These count such passes.
_TUNING_LAUNCHES = 64  # over level 0: tuning makes four over all the levels
_SURVEY_SHARE, _MOST_SURVEYED = 1 / 32, 2048  # a better survey lets the first round be the last
_SPARE = 4  # times the forecast, which is seldom out by more
_LEAST_COUNT = 8  # points, so that 16 replicates see an event of chance 2%
_EASY = 100  # spreads to a tolerance. Plain paths meet that in about as many as a search takes.
_CAUTION = 1.5  # levels that have not been met must promise this gain
_MINOR_LEVEL = 5  # a level with less than one part in so many of the work is not tuned
_TYPICAL_DIMENSION = 12  # with fewer coordinates, a level says little of the reduction for a finer one


@dataclass
class Tolerance(StoppingRule):
    """`unsure` finds the outputs of a summary whose error bar means nothing yet, given their tolerance."""

    sampling: Sampling
    atol: Tensor | None
    rtol: float | None
    confidence: float
    work: float  # the budget for one replicate, in the units of `Level.cost`
    unsure: Callable[[Summary, Tensor], list[Diagnostic]]
    elastic: bool = False  # whether `work` stands for a time, as the default budget does

    def __post_init__(self) -> None:
        self.usual = PLAIN if self.sampling.points == "iid" else VarianceReduction(1, 1.4)
        self.sorts_from = 256

    @cached_property
    def _reach(self) -> float:
        return _MARGIN * t_quantile(self.confidence, self.sampling.replicates)

    def tolerance(self, summary: Summary) -> Tensor:
        size = summary.value.detach().abs()
        if self.atol is None and self.rtol is None:  # a mean near 0 is judged against the payoff's spread
            return DEFAULT_RTOL * size.maximum(0.1 * summary.sums[0].spread)
        return (self.rtol or 0.0) * size + (0.0 if self.atol is None else self.atol)

    def error(self, summary: Summary) -> Tensor:
        assert summary.bias is not None
        # The allowance for the bias is itself a margin on one side of the interval, so the two do not add up.
        return (self._reach / _MARGIN * summary.stderr + summary.bias).maximum(self._reach * summary.stderr)

    def resolves(self, summary: Summary) -> bool:
        """Whether the integrand itself is fine enough."""
        return not (4 * self._reach * summary.resolution * summary.sums[0].spread > self.tolerance(summary)).any()

    def _target(self, summary: Summary) -> Tensor:
        """The tolerance, or what the dtype allows if that is more."""
        return self.tolerance(summary).maximum(2 * self._reach * summary.rounding)

    def _seconds_left(self) -> float:
        return self.sampling.ranks.first(lambda: self.sampling.deadline.seconds_left)

    def _compiled(self, series: Series[Any]) -> bool:
        return self.sampling.ranks.first(lambda: bool(series.compiler and series.compiler.stepping))

    def for_run(self, series: Series[Any]) -> "Tolerance":
        """Once the pilot has shown whether its steps compile."""
        return replace(self, work=self.work * _COMPILED_GAIN) if self.elastic and self._compiled(series) else self

    def _forecast(self, series: Series[Any], plans: Sequence[LevelPlan], summary: Summary, done: bool) -> Forecast:
        # Levels that were only just met are mostly noise, which is no ground for going further still.
        newest = range(len(plans) - series.growth, len(plans))
        fresh = len(plans) > series.shallowest + 1 and all(
            summary.sums[i].count <= summary.sums[i - series.growth].count // 8
            or summary.sums[i].count <= self.first_survey(series)
            for i in newest
        )
        assert summary.evident_bias is not None
        blind = fresh and not (summary.evident_bias > self._target(summary)).any()
        target = self._target(summary).maximum(_NEAREST_GOAL / _GROWTH ** (not done) * summary.stderr)
        return forecast(
            series,
            plans,
            summary,
            target,
            self._reach / _MARGIN / self.sampling.replicates**0.5,
            done,
            1e9 if blind else _CAUTION,
        )

    def _piloted(self, pilot: Pilot[Any]) -> Forecast:
        return pilot.remembered(lambda: self._forecast(pilot.series, pilot.plans, pilot.summary, done=False))

    def wants_more(self, pilot: Pilot[Any]) -> bool:
        """The pilot cannot tell a value from 0 below its own error, and goes no deeper than the budget could."""
        error = self._target(pilot.summary).maximum(pilot.summary.stderr / 1000)
        return self._seconds_left() > 0 and pilot.series.wants_more(pilot.sums, error)

    def worth_a_search(self, pilot: Pilot[Any], rare: Tensor) -> Tensor:
        """Not one that plain paths meet, and that is no harder than the rest."""
        first = pilot.sums[0]
        hardness = (first.spread / self.tolerance(pilot.summary)).nan_to_num(0)
        limit = (2 * hardness.masked_fill(rare, 0).max()).clamp(min=_EASY)
        return rare & ((first.span == 0) | (hardness > limit))

    def price(self, pilot: Pilot[Any]) -> float:
        """The work ahead."""
        return self._piloted(pilot).work

    def tunings_ahead(self, pilot: Pilot[Any]) -> float:
        """The work ahead, in units of what it takes to tune a method."""
        return self.price(pilot) / (
            max(_TUNING_PAYS, _TUNING_LAUNCHES * self._free_points(pilot.series)) * pilot.costs.per_path[0]
        )

    def _free_points(self, series: Series[Any]) -> float:
        """Those that a pass can take, in each replicate, at little more cost than a few."""
        if series.device.type == "cpu":
            return 0.0
        # Neither memory nor `chunk_size` counts here, so that they change no result.
        layer = sum(each.numel() for each in series.parameters()) ** 0.5 / 4  # about a network's width
        return series.call_points(self.sampling.replicates) / max(1, layer)

    def first_survey(self, series: Series[Any]) -> int:
        return max(
            self.survey_count, power_of_two_below(min(_MOST_SURVEYED, _SURVEY_SHARE * self._free_points(series)))
        )

    def tuning_counts(self, pilot: Pilot[Any], seconds: float, price: float = math.inf) -> Sequence[int]:
        if self._seconds_left() <= _TUNING_SURVEYS * seconds or self.tunings_ahead(pilot) <= 1:
            return []
        counts, costs = self._piloted(pilot).counts(min(price, self.work)), pilot.costs
        works = [count * cost for count, cost in zip(counts, costs.per_path, strict=True)]
        counts = [count // 4 * (work > sum(works) / _MINOR_LEVEL) for count, work in zip(counts, works, strict=True)]
        for level in range(len(counts)):  # of levels that are alike, only the cheapest that stands for them is tuned
            alike = [other for other in range(len(counts)) if pilot.series.alike(level, other)]
            stand_in = next(
                (other for other in alike if pilot.series.level(other).dimension >= _TYPICAL_DIMENSION), level
            )
            if stand_in < level:
                counts[stand_in], counts[level] = max(counts[stand_in], counts[level]), 0
        tuned = sum(cost for count, cost in zip(counts, costs.per_path, strict=True) if count)
        outdone = price < min(self.price(pilot) / _CAUTION, _COMPILED_GAIN * _TUNING_PAYS * tuned)
        if outdone and self._compiled(pilot.series):
            return []
        return counts

    def first_counts(self, pilot: Pilot[Any], seconds: float) -> Sequence[int]:
        """Half the forecast, or less, since the forecast is rough."""
        surveyed = pilot.costs.work([level_sums.paths for level_sums in pilot.sums]) / self.sampling.replicates
        in_time, ahead = surveyed * self._seconds_left() / max(seconds, 1e-6), self._piloted(pilot)
        small = 2 * _TUNING_PAYS * pilot.costs.per_path[0]
        first = ahead.counts(min(self.work, in_time, small if ahead.deeper else max(small, ahead.work / _GROWTH)))
        final = ahead.counts(self.work)
        least = [self._least(pilot.series, pilot.plans, level) for level in range(len(first))]
        counts = [
            max(n // 2, floor, WEIGHTED_COUNT * (last >= 2 * WEIGHTED_COUNT))
            for n, floor, last in zip(first, least, final, strict=True)
        ]
        return self._filled(pilot.series, counts, final, min(self.work, in_time) - pilot.costs.work(counts))

    def _filled(self, series: Series[Any], counts: list[int], final: Sequence[int], spare: float) -> list[int]:
        """With more than the `final` counts wherever that is nearly free, so that no further round is needed."""
        if not (free := self._free_points(series)):
            return counts
        wanted = [
            max(count, min(_SPARE * last, power_of_two_below(max(last, free)), power_of_two_below(_SPARE * free)))
            for count, last in zip(counts, final, strict=True)
        ]
        work = sum((new - old) * series.level(i).cost for i, (new, old) in enumerate(zip(wanted, counts, strict=True)))
        return wanted if work <= spare else counts

    def _least(self, series: Series[Any], plans: Sequence[LevelPlan], level: int) -> int:
        """Half the survey's points, which is as many paths."""
        return max(
            WEIGHTED_COUNT if plans[0].reduction.mixture else _LEAST_COUNT,
            series.survey_count(level, self.first_survey(series)) // 2,
        )

    def decision(self, series: Series[Any], plan: Plan[Any], sums: Sequence[RunningSums], spent: WorkDone) -> Decision:
        summary = series.summarize(sums)
        if not summary.finite or series.diverges(sums):
            return Decision(summary)
        tolerance, target, counts = (
            self.tolerance(summary),
            self._target(summary),
            [level_sums.count for level_sums in sums],
        )
        accurate, precise = bool((self.error(summary) <= target).all()), bool((tolerance >= target).all())
        settled = accurate and not summary.flagged
        if settled and (
            spent.work * _GROWTH**2 > self.work or not any(each.mask.any() for each in self.unsure(summary, tolerance))
        ):
            return Decision(summary, None, None if precise else Shortfall.PRECISION)
        in_time = spent.work * self._seconds_left() / self.sampling.ranks.first(lambda: spent.seconds)
        in_budget = (self.work if precise else self.work / _GROWTH**2) - spent.work
        left, reductions = min(in_time, in_budget), [level.reduction for level in plan.levels]
        if settled:
            wanted = [4 * count if series.alike(level, 0) or not level else count for level, count in enumerate(counts)]
        else:
            wanted = self._next_counts(series, plan, summary, min(left, (_GROWTH - 1) * spent.work), left)
        costs = series.costs((reductions + reductions[-series.growth :] * len(wanted))[: len(wanted)])
        if wanted != counts and costs.increment(counts, wanted) <= left and max(wanted) <= MAX_POINTS:
            return Decision(summary, wanted)
        cause = Shortfall.LEVELS if wanted == counts else Shortfall.SECONDS if in_time < in_budget else Shortfall.WORK
        return Decision(summary, None, Shortfall.PRECISION if not precise else None if accurate else cause)

    def _next_counts(
        self, series: Series[Any], plan: Plan[Any], summary: Summary, work: float, left: float
    ) -> list[int]:
        """For about that much more `work`, of all that is `left`. The present counts mean that nothing would help."""
        ahead, counts = (
            self._forecast(series, plan.levels, summary, done=True),
            [level_sums.count for level_sums in summary.sums],
        )
        assert summary.evident_bias is not None
        target, steps = self._target(summary), math.ceil(ahead.deeper / series.growth)
        sampled = ahead.work <= 0 or (summary.evident_bias > target).any()  # so more paths would not lower the bias
        stuck = ahead.too_biased and sampled and len(counts) <= series.deepest
        if steps or stuck or series.wants_more(summary.sums, target.maximum(summary.stderr)):
            for level in range(len(counts), len(counts) + max(1, steps) * series.growth):
                counts.append(max(self._least(series, plan.levels, level), counts[level - series.growth] // 16))
            return counts
        if ahead.too_biased and (summary.evident_bias > self._target(summary).maximum(8 * summary.stderr)).any():
            return counts
        if summary.flagged and (self.error(summary) <= self._target(summary)).all() and len(counts) > series.deepest:
            return counts
        return self._filled(series, ahead.counts(work, at_least_one=True), ahead.counts(left), left - work)
