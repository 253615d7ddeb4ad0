"""Finds the cheapest of a series' ways to an error, and the counts that take it there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._judge.summary import Summary
from .._plan.allocation import Costs, doubled
from .._plan.pilot import likely_rate
from .._plan.plan import LevelPlan
from .._plan.series import Series

_OUTPUTS = 32  # the forecast looks at so many of the outputs that are furthest from their goal
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.9  # of the goal, for sampling error


@dataclass(frozen=True)
class Forecast:
    levels: Sequence[LevelPlan]  # their variances, in units of what they may add up to
    costs: Costs
    done: Sequence[int] | None  # the counts so far
    work: float  # still to do
    deeper: int  # the levels that it needs, and that have not been met
    too_biased: bool  # whether its bias alone misses the goal

    def counts(self, work: float, at_least_one: bool = False) -> list[int]:
        """Doubled until they should reach the goal, or `work` is spent."""
        done = self.done or [0] * len(self.levels)
        counts = [max(2, count) for count in done]
        while at_least_one or sum(level.variance_at(n) for level, n in zip(self.levels, counts, strict=True)) > 1:
            more = doubled(self.levels, self.costs, counts)
            if self.costs.increment(done, more) > work and not at_least_one:
                break
            counts, at_least_one = more, False
        return counts


def _best_counts(variances: np.ndarray, rates: np.ndarray, costs: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For each row, the real counts of least cost at which sum(variances / counts^rates) is 1: a Lagrange problem."""
    logs, power = np.log(variances * rates / costs + 1e-300), 1 / (1 + rates)
    low, high = np.full((len(variances), 1), -40.0), np.full((len(variances), 1), 120.0)
    for _ in range(13):
        middle = (low + high) / 2
        counts = np.maximum(np.exp((logs + middle) * power), least)
        short = (variances / counts**rates).sum(1, keepdims=True) > 1
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.maximum(np.exp((logs + low) * power), least)


def _shared(
    series: Series[Any],
    plans: Sequence[LevelPlan],
    like: Sequence[int],
    counts: np.ndarray,
    variances: np.ndarray,
    rates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A few replicates measure a variance badly, so levels that are alike share theirs, the larger counts leading."""
    alike = [
        [series.alike(i, j) and plans[i].reduction.sorting == plans[j].reduction.sorting for j in like] for i in like
    ]
    weights = np.where(alike, counts * (np.arange(len(like)) < len(plans)), np.eye(len(like)))
    weights = weights / weights.sum(1, keepdims=True)
    rates = weights @ rates
    growth = rates[:, None] * np.log(counts)[:, None]
    shared = np.exp(weights @ (np.log(variances + 1e-300) + growth) - growth)
    # The ones that are well measured keep half a say: finer grids may gain less from the points.
    own = (counts / (counts + np.where(weights > 0, counts, 0).max(1)) * np.diag(alike))[:, None]
    return shared ** (1 - own) * variances**own, rates


def forecast(
    series: Series[Any],
    plans: Sequence[LevelPlan],
    summary: Summary,
    goal: Tensor,
    reach: float,
    done: bool,
    caution: float,
) -> Forecast:
    """The error is the bias plus `reach` deviations of one replicate. `done` says that the summary's points count.

    Levels that have not been met must promise the gain `caution`.
    """
    sums = summary.sums
    assert summary.bias is not None
    misses = [((part / goal).nan_to_num(0, 0).flatten()) for part in (summary.stderr, summary.bias)]
    outputs = torch.cat([miss.topk(min(_OUTPUTS // 2, len(miss))).indices for miss in misses]).unique()
    goals = goal.expand_as(summary.stderr).flatten()[outputs].numpy()
    biases, loads, variances, like, factors = series.strategies(sums, outputs)
    counts, known = np.array([sums[level].count for level in like]), len(sums)
    rates = np.array(
        [likely_rate(plans[i].reduction, sums[i]) if plans[i].reduction.sorting else plans[i].rate for i in like]
    )
    with np.errstate(all="ignore"):
        variances, rates = _shared(series, plans, like, counts, variances, rates)
        # Where the bias leaves no room, the way with less of it still comes out cheaper.
        shares = np.nan_to_num(biases / goals, posinf=0)
        allowed = goals * np.maximum(np.minimum(1 - shares, _MOST_SHARE), _LEAST_SHARE / np.maximum(shares, 1))
        scaled = np.nan_to_num(loads * variances * (reach / allowed[:, None]) ** 2, posinf=0).max(2)
    costs = series.costs([plan.reduction for plan in plans])
    per_path = np.array(factors) * [costs.per_path[level] for level in like]
    have = counts * (np.arange(len(like)) < known) * done
    wanted = _best_counts(scaled * counts**rates, rates, per_path, np.maximum(have, 2))
    anew = np.array([plans[level].reduction.sorting for level in like]) & (wanted > 2 * have)
    overhead = series.call_points(summary.replicates)
    # A finer level comes with all those before it.
    touched = np.logical_or.accumulate(loads[:, : known - 1 : -1].any(2), 1)[:, ::-1]
    passes = np.hstack([wanted[:, :known] > np.maximum(have[:known], 2), 2 * touched])
    works = (((wanted - have * ~anew) * (scaled > 0) + overhead * passes) * per_path).sum(1)
    best = (works * np.where(touched.any(1), caution, 1)).argmin()
    # Until they are met, the levels ahead are stood in for by those like them.
    wanted_by = [[i for i, other in enumerate(like) if other == level] for level in range(known)]
    levels = [
        replace(plan, variance=scaled[best, wanted_by[i]].sum(), measured_at=level_sums.count, rate=rates[i])
        for i, (plan, level_sums) in enumerate(zip(plans, sums, strict=True))
    ]
    too_biased = bool(shares[best].max() > 1 - _LEAST_SHARE)
    return Forecast(
        levels, costs, have[:known].tolist() if done else None, works[best], int(touched[best].sum()), too_biased
    )
