"""Makes a plan for one series under a stopping rule: a survey of its levels, then their tuning."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Generic

from .._engine.reduction import SORTED
from .._judge.tails import tail_of
from .importance import find_mixture, rare_outputs
from .pilot import Pilot
from .plan import Plan, S
from .series import Series
from .stopping import StoppingRule

_HIDDEN_MEAN = 0.8  # the shape of a tail in which plain paths would miss most of the mean
_SORTED_GAIN = 200  # past this, sorted paths leave no other reduction a chance


class Planner(Generic[S]):
    """Call under `no_grad`. If the deadline cuts it off, `pilot` still has what it found so far."""

    def __init__(self, series: Series[S], rule: StoppingRule, optional: bool = False) -> None:
        """An `optional` series is surveyed only for as long as it is promising."""
        self._optional = optional
        self._seconds, self._tuned = (0.0, series.sorts_first and rule.sampling.points != "iid")
        self.rule, self.pilot = rule, Pilot(series, rule.sampling, SORTED if self._tuned else rule.usual, rule.graphed)

    @property
    def price(self) -> float:
        return self.rule.price(self.pilot)

    def survey(self) -> "Planner[S]":
        self.rule.sampling.clock.begin("plan")
        began = time.monotonic()
        self._meet(self.pilot)
        if self.rule.affords_search and self.rule.sampling.points != "iid":
            self._seek_rare_events()
        self._seconds = self.rule.sampling.ranks.first(lambda: time.monotonic() - began)
        self._deepen()
        return self

    def tune(self) -> "Planner[S]":
        """Once, and as far as the work ahead repays it."""
        pilot, rule, tuned = self.pilot, self.rule, self._tuned
        self._tuned = True
        rule.sampling.clock.begin("plan")
        if tuned or not pilot.tunable or not (counts := rule.tuning_counts(pilot, self._seconds)):
            return self
        if rule.brief:
            pilot.refine_briefly(counts)
            return self
        by_sorting = pilot.with_sorting(counts, rule.sorts_from)
        if by_sorting is None or self._sorting_gain(by_sorting, counts) < _SORTED_GAIN:
            pilot.refine(rule.tuning_counts(pilot, self._seconds, rule.price(by_sorting or pilot)))
        if by_sorting and self._sorting_gain(by_sorting, counts) > rule.required_sorting_gain(pilot):
            self.pilot = by_sorting
        self._deepen()
        return self

    def _sorting_gain(self, by_sorting: Pilot[S], counts: Sequence[int]) -> float:
        """In variance times work. Prices would not do: the more precise pilot also sees more bias to pay for."""
        levels = [level for level, plan in enumerate(by_sorting.plans) if plan.reduction.sorting]
        count, pilot = max(counts[level] for level in levels), self.pilot
        before = [pilot.hoped_variance(level, count) for level in [i for i in levels if i in pilot.tuned] or levels]
        after = [by_sorting.hoped_variance(level, count) for level in levels]
        dearer = by_sorting.costs.per_path[levels[-1]] / pilot.costs.per_path[levels[-1]]
        first, second = (
            statistics.geometric_mean(min(1e300, each + 1e-300) for each in side) for side in (before, after)
        )
        return first / second / dearer

    def plan(self, signature: str = "") -> Plan[S]:
        counts = tuple(self.rule.first_counts(self.pilot, self._seconds))
        return Plan(self.pilot.series.setup, tuple(self.pilot.plans), counts, signature)

    def _meet(self, pilot: Pilot[S]) -> None:
        highest = pilot.series.shallowest if self.rule.levels is None else self.rule.levels
        hurried = self.rule.sampling.deadline.seconds_left < math.inf
        for level in sorted({0, highest}) if hurried else [highest]:  # level 0 first, so that a cut leaves a value
            pilot.survey(level, self.rule.first_survey(pilot.series))

    def _seek_rare_events(self) -> None:
        first, rule = self.pilot.sums[0], self.rule
        if not first.mean.isfinite().all():
            return
        rare = rule.worth_a_search(self.pilot, rare) if (rare := rare_outputs(first)).any() else rare
        if len(first.maxima):  # however small its values look
            rare = rare | (tail_of(first, self.pilot.series.dtype).shape > _HIDDEN_MEAN)
        if not rare.any():
            return
        series = self.pilot.series.for_rare_events(None)
        while series and (reduction := rule.sampling.agreed(partial(find_mixture, series, self.pilot.sampling, rare))):
            if reduction.mixture is not None and not series.searchable:
                reduction = replace(reduction, mixture=replace(reduction.mixture, complete=False))
            self._meet(pilot := Pilot(series, rule.sampling, reduction))
            self.pilot, series = pilot, series.for_rare_events(pilot.sums)

    def _deepen(self) -> None:
        pilot, rule = self.pilot, self.rule
        if rule.levels is None:
            while rule.wants_more(pilot) and (not self._optional or pilot.series.promising(pilot.sums)):
                pilot.survey(len(pilot.sums) + pilot.series.growth - 1, rule.first_survey(pilot.series))
            pilot.drop_from(pilot.series.usable(pilot.sums))
