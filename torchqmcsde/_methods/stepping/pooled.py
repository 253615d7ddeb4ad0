"""Grid levels for a tolerance: two ways to measure every grid, and the cheapest mix of them."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..._engine.running_sums import RunningSums
from ..._plan.series import Strategies
from .extrapolation import REACH, BiasModel, Means
from .refinement import Estimates, RefinedGrids

_MOST_BEYOND = 2  # doublings over which a bias is taken to go on falling as it did
_GRIDS_AHEAD = 2  # that are priced before they are run
_CONTRADICTION = 1.5  # half-widths of a 99% interval: chance gives such a gap once in thousands
_SMALL_WIDTH, _FEW_STEPS = 64, 2  # see `survey_count` and `sorts_first`


def _pooled(means: Means, first: Tensor, second: Tensor) -> Tensor:
    """The best blend of two estimates of one quantity that share no level."""
    variance = means.variance(first)
    return torch.lerp(first, second, (variance / (variance + means.variance(second))).nan_to_num(0.5)[..., None])


class PooledGrids(RefinedGrids):
    """Level 2g is the payoff on grid g, and level 2g - 1 its change from grid g - 1 on the same noise.

    All of them are pooled by least squares. Where the points go then decides what the method is: one fine grid whose
    bias is bounded from coarser ones, a multilevel sum, or an extrapolation from sorted paths on separate grids.
    """

    shallowest, growth = 4, 2  # two corrections: one for the bias, and one to see how it falls

    @property
    def deepest(self) -> int:  # type: ignore[override]
        return self.shallowest if self.setup.warning else 2 * self.finest_grid

    @property
    def sorts_first(self) -> bool:  # type: ignore[override]
        """Resampling keeps every path at work, where most would have left. On a few steps, reductions may do better."""
        return self.hierarchy.transition.observer.resamples and self.hierarchy.steps(0) > _FEW_STEPS

    def grid_of(self, level: int) -> tuple[int, bool]:
        return (level + 1) // 2, level % 2 == 1

    def alike(self, level: int, other: int) -> bool:
        return level % 2 == other % 2 == 0

    def floor(self, level: int) -> float:
        return 0.0

    def survey_count(self, level: int, first: int) -> int:
        """On a small state the calls to torch take the time, and more paths are free."""
        small = self.level(0).width * math.prod(self.batch) <= _SMALL_WIDTH
        return first if small else super().survey_count(level, first)

    def wants_more(self, sums: Sequence[RunningSums], error: Tensor) -> bool:
        """Only for corrections that grow. Its strategies price finer grids otherwise."""
        return len(sums) <= self.deepest and not self.diverges(sums) and self.summarize(sums).flagged

    def _unseen(self, sums: Sequence[RunningSums]) -> list[Tensor]:
        """A level that misses a rare payoff looks precise, and would outweigh the rest. So levels check each other."""
        unseen = super()._unseen(sums)
        levels = (means := Means.of(sums, unseen)).levels
        for fine in range(2, len(sums), 2):
            gap = means.measured(levels[fine] - levels[fine - 1] - levels[fine - 2])
            excess = (gap.value.abs() - _CONTRADICTION * gap.reach * gap.error).relu().nan_to_num(0).square()
            coarse_missed = sums[fine - 2].size < sums[fine].size
            for level, blamed in ((fine - 2, coarse_missed), (fine, ~coarse_missed)):
                unseen[level] = unseen[level] + excess * blamed
        return unseen

    def _estimates(self, means: Means) -> Estimates:
        """By a sweep up the grids and one down, as a Kalman smoother does."""
        levels = means.levels.unbind()
        singles, changes = levels[::2], levels[1::2]
        pairs = list(zip(singles, changes, strict=False))
        up = list(
            accumulate(
                zip(changes, levels[2::2], strict=False),
                lambda at, new: _pooled(means, at + new[0], new[1]),
                initial=singles[0],
            )
        )
        if len(up) == len(changes):  # the survey was cut off after a correction
            return Estimates([*up, up[-1] + changes[-1]], changes)
        down = list(accumulate(pairs[::-1], lambda at, new: _pooled(means, at - new[1], new[0]), initial=singles[-1]))[
            ::-1
        ]
        steps = list(zip(up, changes, down[1:], strict=False))
        grids = [_pooled(means, below, above - change) for below, change, above in steps]
        return Estimates([*grids, up[-1]], [_pooled(means, change, above - below) for below, change, above in steps])

    def _choices(self, finest: int, lowest: int | None = None) -> list[tuple[int, int]]:
        grids = range(max(min(2, finest), finest - 1 if lowest is None else lowest), finest + 1)
        return [(grid, last) for grid in grids for last in range(max(min(2, grid), grid - _MOST_BEYOND), grid + 1)]

    def strategies(self, sums: Sequence[RunningSums], outputs: Tensor) -> Strategies:
        whole, replicates = Means.of(sums, self._unseen(sums)), len(sums[0].totals)
        values, noise = (each.reshape(-1, len(sums))[outputs] for each in (whole.values, whole.variances))
        means = Means(values, noise, whole.reach)
        corrections = list(self._estimates(means).corrections)
        known, variances = len(corrections), list((means.variances * replicates).numpy().T)
        like, costs = list(range(len(sums))), [1.0] * len(sums)
        for _ in range(min(_GRIDS_AHEAD, (self.deepest + 1 - len(sums)) // 2)):
            # As if the bias had terms of orders 1 and 2. A correction's variance about halves.
            corrections.append(0.75 * corrections[-1] - 0.125 * corrections[-2])
            variances, like, costs = (
                [*variances, variances[-2] / 2, variances[-1]],
                like + like[-2:],
                costs + [2 * cost for cost in costs[-2:]],
            )
        choices, biases, loads = self._choices(len(corrections), known - 1), list[np.ndarray](), list[np.ndarray]()
        read = {last: self._bias_models(means, corrections[:last]) for last in {last for _, last in choices}}
        neglected = self._neglected(sums).flatten()[outputs]
        for grid, last in choices:
            for bias_model, own in zip(read[last], read[grid], strict=False):
                fall = bias_model.fall ** (grid - last)
                bias = (bias_model.likely / fall).maximum(own.evident) + neglected
                found = list(_loads(bias_model, fall, grid, last, len(like)))
                biases, loads = biases + [bias.numpy()] * len(found), loads + found
        return Strategies(np.stack(biases), np.stack(loads), np.stack(variances), like, costs)


def _loads(bias_model: BiasModel, fall: Tensor, grid: int, last: int, size: int) -> Iterator[np.ndarray]:
    """How each level's variance counts `(levels, outputs)`, for each way to measure the value and the corrections."""
    levels, lift = np.eye(size), bias_model.lift(grid - last)
    blurs = [(bias_model.factor * term.blur / fall / REACH).numpy() for term in bias_model.terms]
    coupled = levels[2 * last - 1], levels[2 * last - 3]
    separate = levels[2 * last] - levels[2 * last - 2], levels[2 * last - 2] - levels[2 * last - 4]
    for pair, bases in ((coupled, range(grid + 1) if last == grid else [grid]), (separate, [grid])):
        changes = [abs(term.on[0] * pair[0] + term.on[1] * pair[1]) for term in bias_model.terms]
        in_bias = np.max([np.outer(change, blur) for change, blur in zip(changes, blurs, strict=True)], 0)
        for base in bases:
            value = levels[2 * base] + levels[2 * base + 1 : 2 * grid : 2].sum(0) + lift * pair[0]
            yield (abs(value)[:, None] + in_bias) ** 2
