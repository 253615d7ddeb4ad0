"""Shares points among levels by measured error and cost."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from .._engine.chunks import power_of_two_below
from .plan import LevelPlan


def kept_points(done: int, wanted: int, sorting: bool) -> int:
    """A level goes on along its sequence. Sorted paths gain from being many, so they may start again."""
    return 0 if sorting and wanted > 2 * done else done


class Costs(NamedTuple):
    """For each level, the work of a path, and the least count to go with one point of level 0."""

    per_path: Sequence[float]
    floors: Sequence[float]
    sorting: Sequence[bool] = ()

    def work(self, counts: Sequence[int]) -> float:
        return sum(count * cost for count, cost in zip(counts, self.per_path, strict=True))

    def increment(self, done: Sequence[int], wanted: Sequence[int]) -> float:
        """The work that takes the counts from `done` to `wanted`."""
        rows = zip_longest(done, wanted, self.sorting, fillvalue=0)
        return self.work([more - kept_points(count, more, bool(sorting)) for count, more, sorting in rows])

    def least(self, first: float) -> list[int]:
        return [power_of_two_below(first * floor) for floor in self.floors]


def _gain(level: LevelPlan, count: int, cost: float) -> float:
    """The variance removed, for each unit of work, by doubling `count`."""
    return (level.variance_at(count) - level.variance_at(2 * count)) / (count * cost)


def allocate(levels: Sequence[LevelPlan], costs: Costs, samples: int, least: int = 1) -> list[int]:
    """Powers of two that sum to at most `samples`, but never less than `least` points a level."""
    if len(levels) == 1:
        return [samples]
    counts = [max(least, count) for count in costs.least(samples / 4)]
    while True:
        spare = samples - sum(counts)
        gains = [_gain(*entry) for entry in zip(levels, counts, costs.per_path, strict=True)]
        # A doubling far less useful than one that no longer fits would only add time.
        wanted = [i for i, count in enumerate(counts) if count <= spare and gains[i] >= max(gains) / 64]
        if not wanted:
            return counts
        counts[max(wanted, key=lambda i: gains[i])] *= 2


def doubled(levels: Sequence[LevelPlan], costs: Costs, counts: Sequence[int]) -> list[int]:
    """`counts` after the doubling that gains the most for its work."""
    best = max(range(len(counts)), key=lambda i: _gain(levels[i], counts[i], costs.per_path[i]))
    more = [2 * count if i == best else count for i, count in enumerate(counts)]
    return list(map(max, more, costs.least(more[0] / 8)))
