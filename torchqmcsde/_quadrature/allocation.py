"""Shares points among levels by measured error and cost."""

from collections.abc import Sequence

from .plan import LevelPlan


def _gain(level: LevelPlan, count: int, cost: float) -> float:
    """The variance removed, for each unit of work, by doubling `count`."""
    return (level.variance_at(count) - level.variance_at(2 * count)) / (count * cost)


def power_of_two_below(number: float) -> int:
    return 1 << (max(1, int(number)).bit_length() - 1)


def floors(costs: Sequence[float], first: float) -> list[int]:
    """The least counts to go with `first` points of level 0, whatever the pilot saw.

    A level whose values were all zero still carries a gradient, may hide rare values, and may grow in training.
    """
    return [power_of_two_below(first / min(cost / costs[0], 2**level) ** 2) for level, cost in enumerate(costs)]


def allocate(levels: Sequence[LevelPlan], costs: Sequence[float], samples: int, least: int = 1) -> list[int]:
    """Powers of two that sum to at most `samples`, but never less than `least` points a level."""
    if len(levels) == 1:
        return [samples]
    counts = [max(least, count) for count in floors(costs, samples / 4)]
    while True:
        spare = samples - sum(counts)
        gains = [_gain(*entry) for entry in zip(levels, counts, costs, strict=True)]
        # A doubling far less useful than one that no longer fits would only add time.
        wanted = [i for i, count in enumerate(counts) if count <= spare and gains[i] >= max(gains) / 64]
        if not wanted:
            return counts
        counts[max(wanted, key=lambda i: gains[i])] *= 2


def doubled(levels: Sequence[LevelPlan], costs: Sequence[float], counts: Sequence[int]) -> list[int]:
    """`counts` after the doubling that gains the most for its work."""
    best = max(range(len(counts)), key=lambda i: _gain(levels[i], counts[i], costs[i]))
    more = [2 * count if i == best else count for i, count in enumerate(counts)]
    return list(map(max, more, floors(costs, more[0] / 8)))


def allocate_for(levels: Sequence[LevelPlan], costs: Sequence[float], counts: Sequence[int], work: float) -> list[int]:
    """Double `counts` until the levels' variances should sum to 1, or `work` is spent."""
    counts = list(counts)
    while sum(level.variance_at(count) for level, count in zip(levels, counts, strict=True)) > 1:
        more = doubled(levels, costs, counts)
        if sum(count * cost for count, cost in zip(more, costs, strict=True)) > work:
            break
        counts = more
    return counts
