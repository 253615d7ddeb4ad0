"""The one loop that runs a plan: rounds of points, until the stopping rule is content."""

import time
from dataclasses import replace

from .._engine.chunks import Allocation
from .._engine.deadline import OutOfTime
from .._engine.integration import integrate
from .._engine.running_sums import RunningSums
from .._judge.shortfall import Shortfall
from .._plan.allocation import kept_points
from .._plan.pilot import inherited
from .._plan.plan import LevelPlan, Plan, S
from .._plan.series import Series
from .._plan.stopping import Decision, StoppingRule, WorkDone


def _increment(allocation: Allocation, done: int, wanted: int) -> Allocation:
    kept = kept_points(done, wanted, allocation.reduction.sorting)
    return allocation._replace(start=kept, count=wanted - kept)


def run(series: Series[S], plan: Plan[S], rule: StoppingRule) -> Decision:
    """The last decision. It raises `OutOfTime` only if the first round is cut off."""
    sampling, began = rule.sampling, time.monotonic()
    jittered = sampling.replicates > 1 and sampling.points != "iid"
    diagnosed = sampling.replicates > 1 or series.deepest > 0
    allocations = [level.allocation(index, plan.counts[index], jittered) for index, level in enumerate(plan.levels)]
    sums: dict[int, RunningSums] = {}
    pending, work, decision = list(allocations), 0.0, None
    while True:
        try:
            sampling.clock.begin("run")
            found = integrate(series, pending, sampling, diagnosed=diagnosed)
        except OutOfTime:
            if decision is None:
                raise
            return Decision(decision.summary, None, Shortfall.SECONDS)
        for allocation, level_sums in zip(pending, found, strict=True):
            sums[allocation.level] = sums[allocation.level] + level_sums if allocation.start else level_sums
            work += allocation.count * series.size(allocation.level, allocation.reduction).cost
        sampling.clock.begin("judge")
        decision = rule.decision(series, plan, list(sums.values()), WorkDone(work, time.monotonic() - began))
        if (wanted := decision.counts) is None:
            return decision
        for level in range(len(allocations), len(wanted)):
            added = LevelPlan(inherited(series, plan.levels, level), rate=plan.levels[level - series.growth].rate)
            plan = replace(plan, levels=(*plan.levels, added), counts=(*plan.counts, wanted[level]))
            allocations.append(added.allocation(level, wanted[level], jittered and series.alike(level, 0)))
        done = [sums[index].count if index in sums else 0 for index in range(len(allocations))]
        pending = [_increment(*entry) for entry in zip(allocations, done, wanted, strict=True) if entry[2] > entry[1]]
