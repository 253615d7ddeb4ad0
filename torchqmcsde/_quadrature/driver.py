"""The one loop that runs a plan: rounds of points, until the stopping rule is content."""

import time
from dataclasses import replace

from .allocation import kept_points
from .chunks import Share
from .deadline import OutOfTime
from .engine import integrate
from .pilot import inherited
from .plan import LevelPlan, Plan, S
from .series import Series
from .shortfall import Shortfall
from .stopping import Effort, Review, StoppingRule
from .tally import Tally


def _increment(share: Share, done: int, wanted: int) -> Share:
    kept = kept_points(done, wanted, share.warp.sorting)
    return share._replace(start=kept, count=wanted - kept)


def run(series: Series[S], plan: Plan[S], rule: StoppingRule) -> Review:
    """The last review. It raises `OutOfTime` only if the first round is cut off."""
    sampling, began = rule.sampling, time.monotonic()
    jittered = sampling.replicates > 1 and sampling.points != "iid"
    profiled = sampling.replicates > 1 or series.deepest > 0
    shares = [level.share(index, plan.counts[index], jittered) for index, level in enumerate(plan.levels)]
    tallies: dict[int, Tally] = {}
    pending, work, review = list(shares), 0.0, None
    while True:
        try:
            sampling.clock.begin("run")
            found = integrate(series, pending, sampling, profiled=profiled)
        except OutOfTime:
            if review is None:
                raise
            return Review(review.summary, None, Shortfall.SECONDS)
        for share, tally in zip(pending, found, strict=True):
            tallies[share.level] = tallies[share.level] + tally if share.start else tally
            work += share.count * series.size(share.level, share.warp).cost
        sampling.clock.begin("judge")
        review = rule.review(series, plan, list(tallies.values()), Effort(work, time.monotonic() - began))
        if (wanted := review.counts) is None:
            return review
        for level in range(len(shares), len(wanted)):
            added = LevelPlan(inherited(series, plan.levels, level), rate=plan.levels[level - series.growth].rate)
            plan = replace(plan, levels=(*plan.levels, added), counts=(*plan.counts, wanted[level]))
            shares.append(added.share(level, wanted[level], jittered and series.alike(level, 0)))
        done = [tallies[index].count if index in tallies else 0 for index in range(len(shares))]
        pending = [_increment(*entry) for entry in zip(shares, done, wanted, strict=True) if entry[2] > entry[1]]
