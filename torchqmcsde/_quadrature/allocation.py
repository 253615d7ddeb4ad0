"""Shares points among levels by measured error and cost."""

from collections.abc import Sequence

from .plan import LevelPlan


def _gain(level: LevelPlan, count: int, cost: float) -> float:
    """The variance removed, for each unit of work, by doubling `count`."""
    return (level.variance_at(count) - level.variance_at(2 * count)) / (count * cost)


def power_of_two_below(number: float) -> int:
    return 1 << (max(1, int(number)).bit_length() - 1)


def allocate(levels: Sequence[LevelPlan], costs: Sequence[float], samples: int, least: int = 1) -> list[int]:
    """Powers of two that sum to at most `samples`, but never less than `least` points a level.

    Each level starts from a floor that ignores the pilot. A level whose values were all zero still carries a
    gradient, and may grow as the model trains.
    """
    if len(levels) == 1:
        return [samples]
    counts = [max(least, power_of_two_below(samples / 4 / (cost / costs[0]) ** 2)) for cost in costs]
    while True:
        spare = samples - sum(counts)
        gains = [_gain(*entry) for entry in zip(levels, counts, costs, strict=True)]
        # A doubling far less useful than one that no longer fits would only add time.
        wanted = [i for i, count in enumerate(counts) if count <= spare and gains[i] >= max(gains) / 64]
        if not wanted:
            return counts
        counts[max(wanted, key=lambda i: gains[i])] *= 2


def allocate_for(
    levels: Sequence[LevelPlan], costs: Sequence[float], counts: Sequence[int], variance: float, work: float
) -> list[int]:
    """Double `counts` until one replicate should have `variance`, or its `work` is spent."""
    counts = list(counts)
    while sum(level.variance_at(count) for level, count in zip(levels, counts, strict=True)) > variance:
        spare = work - sum(count * cost for count, cost in zip(counts, costs, strict=True))
        gains = [_gain(*entry) for entry in zip(levels, counts, costs, strict=True)]
        best = max(range(len(counts)), key=lambda i: gains[i])
        if counts[best] * costs[best] > spare:
            break
        counts[best] *= 2
    return counts
