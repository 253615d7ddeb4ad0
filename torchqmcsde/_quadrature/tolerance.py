"""Adds points and levels until sampling error and bias together meet a tolerance."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from .._points import MAX_POINTS
from .allocation import allocate_for, doubled
from .chunks import Share
from .engine import integrate
from .estimate import t_quantile
from .evaluator import Sampling
from .pilot import Pilot
from .plan import WEIGHTED_COUNT, LevelPlan
from .series import BIAS_SHARE, Series
from .summary import Summary
from .tally import Tally
from .warp import PLAIN, Warp

DEFAULT_RTOL = 1e-3
# Stopping at the first small error bar favours bars that are small by chance. This margin pays for that.
_MARGIN = 1.2
_GROWTH = 8  # the most that a round multiplies the work by
_SURVEY = 64
_TUNING_SURVEYS = 16  # the time that refining the pilot may take
_TUNING_PAYS = 4096  # points of level 0, in each replicate, whose work equals that of refining the pilot


@dataclass(frozen=True)
class Goal:
    atol: Tensor | None
    rtol: float | None
    confidence: float
    work: float  # the budget for one replicate, in the units of `Level.cost`
    deadline: float = math.inf

    def tolerance(self, summary: Summary) -> Tensor:
        size = summary.value.detach().abs()
        if self.atol is None and self.rtol is None:  # a mean near 0 is judged against the payoff's spread
            return DEFAULT_RTOL * size.maximum(0.1 * summary.tallies[0].spread)
        return (self.rtol or 0.0) * size + (0.0 if self.atol is None else self.atol)


class Shortfall(NamedTuple):
    """Why a climb stopped early, and how far it was from its goal."""

    cause: str  # "precision", "seconds", "work" or "levels"
    error: float  # at the output that is furthest off
    tolerance: float
    more_work: float  # the factor that would be needed


class Climb:
    """One method's way to a goal: a pilot, then rounds that extend the same point sequences."""

    def __init__(self, build: Callable[[], Series], sampling: Sampling, goal: Goal) -> None:
        self._build, self.sampling, self.goal = build, sampling, goal
        self.series = series = build()
        self._warping = sampling.points != "iid"
        self._reach = _MARGIN * t_quantile(goal.confidence, sampling.replicates)
        self._pilot = Pilot(series, sampling, Warp(1, 1.4) if self._warping else PLAIN)
        began = time.monotonic()
        self._pilot.survey(series.shallowest, _SURVEY)
        self._deepen()
        self._survey_seconds = sampling.ranks.first(lambda: time.monotonic() - began)
        self._refined = False
        self._outlook: tuple[list[LevelPlan], list[int]] | None = None

    def _seconds_left(self) -> float:
        return self.sampling.ranks.first(lambda: self.goal.deadline - time.monotonic())

    def _pilot_summary(self) -> Summary:
        return self.series.summarize(self._pilot.tallies)

    def _target(self, summary: Summary) -> Tensor:
        """The tolerance, or what the dtype allows if that is more."""
        return self.goal.tolerance(summary).maximum(2 * self._reach * summary.rounding)

    def _deepen(self) -> None:
        pilot = self._pilot
        while self._seconds_left() > 0:
            summary = self._pilot_summary()
            # The pilot cannot tell a value from 0 below its own error, and goes no deeper than the budget could.
            if not self.series.wants_more(pilot.tallies, self._target(summary).maximum(summary.stderr / 1000)):
                return
            pilot.survey(len(pilot.tallies), _SURVEY)

    @property
    def viable(self) -> bool:
        """Whether the pilot's levels are finite and behave, and the integrand is fine enough for the goal."""
        summary = self._pilot_summary()
        coarse = 4 * self._reach * summary.resolution * summary.tallies[0].spread > self.goal.tolerance(summary)
        return bool(summary.finite and not coarse.any()) and not any(
            diagnostic.mask.any() for diagnostic in summary.diagnostics
        )

    def _costs(self, levels: int) -> list[float]:
        return [self.series.level(index).cost for index in range(levels)]

    def _work(self, counts: Sequence[int]) -> float:
        return sum(count * cost for count, cost in zip(counts, self._costs(len(counts)), strict=True))

    def _scaled(self, plans: Sequence[LevelPlan], summary: Summary) -> list[LevelPlan]:
        """The levels' variances, in units of the most that one replicate may have."""
        target = self._target(summary)
        assert summary.evident_bias is not None
        room = (target - summary.evident_bias).maximum((1 - BIAS_SHARE) * target) / self._reach
        allowed = room.square() * self.sampling.replicates
        scaled = []
        for level, (plan, tally) in enumerate(zip(plans, summary.tallies, strict=True)):
            variance = summary.level_variance(level) * self.series.load(level, len(plans)) / allowed
            scaled.append(replace(plan, variance=variance.nan_to_num(0, 0).max().item(), measured_at=tally.count))
        return scaled

    def _forecast(self, work: float) -> list[int]:
        """The counts that should meet the goal, or those that `work` affords."""
        if self._outlook is None:
            plans = self._scaled(self._pilot.plans, self._pilot_summary())
            self._outlook = plans, allocate_for(plans, self._costs(len(plans)), [2] * len(plans), 1e30)
        plans, counts = self._outlook
        return (
            counts
            if self._work(counts) <= work
            else allocate_for(plans, self._costs(len(plans)), [2] * len(plans), work)
        )

    @property
    def surveyed(self) -> Sequence[Tally]:
        return self._pilot.tallies

    @property
    def expected_work(self) -> float:
        return self._work(self._forecast(math.inf))

    @property
    def pilots_ahead(self) -> float:
        """The expected work, in units of what it takes to tune a method."""
        return self.expected_work / (_TUNING_PAYS * self._costs(1)[0])

    def refined(self) -> "Climb":
        """Tune the levels, once, as far as the work ahead repays it."""
        if not self._refined and self._seconds_left() > _TUNING_SURVEYS * self._survey_seconds:
            counts = [] if self.pilots_ahead <= 1 else self._forecast(self.goal.work)
            works = [count * cost for count, cost in zip(counts, self._costs(len(counts)), strict=True)]
            self._pilot.refine(
                [count // 4 * (20 * work > sum(works)) for count, work in zip(counts, works, strict=True)]
            )
            self._outlook = None
        self._refined = True
        return self

    def limited(self, work: float) -> "Climb":
        """Give up after `work`, if the goal allows more."""
        self.goal = replace(self.goal, work=min(work, self.goal.work))
        return self

    def _first_shares(self) -> list[Share]:
        """Half the forecast, or less, since the forecast is rough."""
        surveyed = self._work([tally.paths for tally in self.surveyed]) / self.sampling.replicates
        in_time = surveyed * self._seconds_left() / max(self._survey_seconds, 1e-6)
        first = self._forecast(min(self.goal.work, 2 * _TUNING_PAYS * self._costs(1)[0], in_time))
        final, shares = self._forecast(self.goal.work), []
        for level, plan in enumerate(self._pilot.plans):
            least = WEIGHTED_COUNT if level == 0 or final[level] >= 2 * WEIGHTED_COUNT else 8
            shares.append(plan.share(level, max(first[level] // 2, least), self._warping))
        return shares

    def run(self, unsure: Callable[[Summary], Tensor]) -> tuple[Summary, Shortfall | None]:
        """Work to the goal. `unsure` marks outputs whose error bar means nothing yet."""
        self.series = self._build()  # the pilot's was built with no graph
        plans, shares, began = list(self._pilot.plans), self._first_shares(), time.monotonic()
        tallies = integrate(self.series, shares, self.sampling)
        while True:
            summary = self.series.summarize(tallies)
            assert summary.bias is not None
            if not summary.finite or self.series.diverges(tallies):
                return summary, None
            target, counts = self._target(summary), [tally.count for tally in tallies]
            error = self._reach * summary.stderr + summary.bias
            accurate, spent = bool((error <= target).all()), self._work(counts)
            precise = bool((self.goal.tolerance(summary) >= target).all())
            flagged = any(diagnostic.mask.any() for diagnostic in summary.diagnostics)
            if accurate and not flagged and (spent * _GROWTH**2 > self.goal.work or not unsure(summary).any()):
                return summary, None if precise else self._shortfall("precision", summary, error)
            affordable = spent * (
                1 + self._seconds_left() / self.sampling.ranks.first(lambda: time.monotonic() - began)
            )
            budget = self.goal.work if precise else self.goal.work / _GROWTH**2
            limit = min(budget, affordable)
            wanted = self._next_counts(plans, summary, counts, limit, accurate and not flagged)
            if wanted == counts or self._work(wanted) > limit or max(wanted) > MAX_POINTS:
                cause = "seconds" if limit < budget else "work" if self._work(wanted) > limit else "levels"
                met = accurate and precise
                return summary, None if met else self._shortfall(cause if precise else "precision", summary, error)
            if len(wanted) > len(counts):
                plans.append(LevelPlan(rate=plans[-1].rate))
                shares.append(Share(len(counts), wanted[-1], len(counts)))
                tallies += integrate(self.series, shares[-1:], self.sampling)
                continue
            more = [s._replace(start=n, count=w - n) for s, n, w in zip(shares, counts, wanted, strict=True) if w > n]
            for share, tally in zip(more, integrate(self.series, more, self.sampling), strict=True):
                tallies[share.level] += tally

    def _next_counts(
        self, plans: Sequence[LevelPlan], summary: Summary, counts: list[int], limit: float, searching: bool
    ) -> list[int]:
        """One entry more than `counts` asks for a new level, and `counts` itself means that nothing would help."""
        if searching:
            return [4 * counts[0], *counts[1:]]
        target, spent = self._target(summary), self._work(counts)
        # While sampling error is far larger, the bias can wait: the budget may end first.
        if self.series.wants_more(summary.tallies, target.maximum(summary.stderr)):
            return [*counts, max(8, counts[-1] // 8)]
        assert summary.bias is not None and summary.evident_bias is not None
        if (summary.evident_bias > target.maximum(8 * summary.stderr)).any():
            return counts
        scaled, costs = self._scaled(plans, summary), self._costs(len(counts))
        wanted = allocate_for(scaled, costs, counts, min(limit, _GROWTH * spent))
        return wanted if wanted != counts else doubled(scaled, costs, counts)

    def _shortfall(self, cause: str, summary: Summary, error: Tensor) -> Shortfall:
        tolerance = self.goal.tolerance(summary).expand_as(error).flatten()
        worst = (error.flatten() / tolerance).nan_to_num(0).argmax()
        found, wanted = error.flatten()[worst].item(), tolerance[worst].item()
        return Shortfall(cause, found, wanted, min(1e12, found / wanted if wanted else math.inf) ** 1.5)
