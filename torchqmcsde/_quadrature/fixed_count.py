"""The stopping rule for a fixed number of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .allocation import allocate
from .chunks import power_of_two_below
from .evaluator import Sampling
from .pilot import Pilot, output_scale
from .plan import WEIGHTED_COUNT, Plan
from .series import Series
from .stopping import SURVEY_COUNT, Effort, Review, StoppingRule
from .tally import Tally

_SORTING_HANDICAPS = 3.0, 8.0  # the latter in training, since they help gradients less
_FULL_PILOT = 1 << 12  # paths in a call. A full pilot takes a few times as many.
_SEARCH_PAYS = 1 << 13  # paths in a call. A search for a rare event takes a few times as many.


@dataclass
class FixedCount(StoppingRule):
    """`samples` points in each replicate, shared among the levels."""

    sampling: Sampling
    samples: int
    levels: int | None
    graphed: bool = False

    def __post_init__(self) -> None:
        paths = self.samples * self.sampling.replicates
        self.survey_count, self.brief = (
            min(SURVEY_COUNT, max(2, min(self.samples // 8, paths // 64))),
            paths < _FULL_PILOT,
        )
        self.affords_search = paths >= _SEARCH_PAYS and self.samples >= 8 * WEIGHTED_COUNT

    def _counts(self, pilot: Pilot[Any]) -> tuple[int, ...]:
        least = power_of_two_below(min(64 / self.sampling.replicates, self.samples / 64))  # to see a level's size
        least = WEIGHTED_COUNT if pilot.plans[0].warp.mixture else least
        return tuple(allocate(pilot.plans, pilot.costs, self.samples, least))

    def _error(self, plan: Plan[Any], tallies: Sequence[Tally]) -> Tensor:
        return output_scale(tallies).nan_to_num(posinf=0) * plan.error / self.sampling.replicates**0.5

    def _plan(self, pilot: Pilot[Any]) -> Plan[Any]:
        return Plan(pilot.series.setup, tuple(pilot.plans), self._counts(pilot))

    def wants_more(self, pilot: Pilot[Any]) -> bool:
        return pilot.series.wants_more(pilot.tallies, self._error(self._plan(pilot), pilot.tallies))

    def price(self, pilot: Pilot[Any]) -> float:
        """Variance times work."""
        plan = self._plan(pilot)
        return plan.error**2 * pilot.costs.work(plan.counts)

    def sorting_handicap(self, pilot: Pilot[Any]) -> float:
        """They make the value a rough function of the parameters."""
        return _SORTING_HANDICAPS[pilot.training]

    def tuning_counts(self, pilot: Pilot[Any], seconds: float, price: float) -> Sequence[int]:
        return self._counts(pilot)

    def first_counts(self, pilot: Pilot[Any], seconds: float) -> Sequence[int]:
        return self._counts(pilot)

    def review(self, series: Series[Any], plan: Plan[Any], tallies: Sequence[Tally], effort: Effort) -> Review:
        """Add levels while the bias matters: the model may have changed since the pilot."""
        if not series.deepest:
            return Review(series.summarize(tallies))
        extend, replicates = self.sampling.check and self.levels is None, self.sampling.replicates
        error = None if replicates > 1 else self._error(plan, tallies)
        summary = series.summarize(tallies[: series.usable(tallies)] if extend else tallies, error)
        if not (extend and series.wants_more(tallies, summary.stderr if error is None else error)):
            return Review(summary)
        counts = [tally.count for tally in tallies]
        least = WEIGHTED_COUNT if plan.levels[0].warp.mixture else min(counts[-1], 64 // replicates)
        return Review(summary, [*counts, max(counts[-1] // 4, least, 1)])
