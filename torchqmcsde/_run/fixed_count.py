"""The stopping rule for a fixed number of samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._engine.chunks import power_of_two_below
from .._engine.evaluator import Sampling
from .._engine.running_sums import RunningSums
from .._plan.allocation import allocate
from .._plan.pilot import Pilot, output_scale
from .._plan.plan import WEIGHTED_COUNT, Plan
from .._plan.series import Series
from .._plan.stopping import SURVEY_COUNT, Decision, StoppingRule, WorkDone

_REQUIRED_SORTING_GAINS = 3.0, 8.0  # the latter in training, since they help gradients less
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
        least = WEIGHTED_COUNT if pilot.plans[0].reduction.mixture else least
        return tuple(allocate(pilot.plans, pilot.costs, self.samples, least))

    def _error(self, plan: Plan[Any], sums: Sequence[RunningSums]) -> Tensor:
        return output_scale(sums).nan_to_num(posinf=0) * plan.error / self.sampling.replicates**0.5

    def _plan(self, pilot: Pilot[Any]) -> Plan[Any]:
        return Plan(pilot.series.setup, tuple(pilot.plans), self._counts(pilot))

    def wants_more(self, pilot: Pilot[Any]) -> bool:
        return pilot.series.wants_more(pilot.sums, self._error(self._plan(pilot), pilot.sums))

    def price(self, pilot: Pilot[Any]) -> float:
        """Variance times work."""
        plan = self._plan(pilot)
        return plan.error**2 * pilot.costs.work(plan.counts)

    def required_sorting_gain(self, pilot: Pilot[Any]) -> float:
        """They make the value a rough function of the parameters."""
        return _REQUIRED_SORTING_GAINS[pilot.training]

    def tuning_counts(self, pilot: Pilot[Any], seconds: float, price: float = math.inf) -> Sequence[int]:
        return self._counts(pilot)

    def first_counts(self, pilot: Pilot[Any], seconds: float) -> Sequence[int]:
        return self._counts(pilot)

    def decision(self, series: Series[Any], plan: Plan[Any], sums: Sequence[RunningSums], spent: WorkDone) -> Decision:
        """Add levels while the bias matters: the model may have changed since the pilot."""
        if not series.deepest:
            return Decision(series.summarize(sums))
        extend, replicates = self.sampling.check and self.levels is None, self.sampling.replicates
        error = None if replicates > 1 else self._error(plan, sums)
        summary = series.summarize(sums[: series.usable(sums)] if extend else sums, error)
        if not (extend and series.wants_more(sums, summary.stderr if error is None else error)):
            return Decision(summary)
        counts = [level_sums.count for level_sums in sums]
        least = WEIGHTED_COUNT if plan.levels[0].reduction.mixture else min(counts[-1], 64 // replicates)
        return Decision(summary, [*counts, max(counts[-1] // 4, least, 1)])
