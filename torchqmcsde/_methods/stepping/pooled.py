"""Grid levels for a tolerance: two ways to measure every grid, and the cheapest mix of them."""

import math
from collections.abc import Sequence
from functools import lru_cache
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
        unseen = self.summarize(sums).unseen or self._unseen(sums)
        whole, replicates = Means.of(sums, unseen), len(sums[0].totals)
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
        blurs = {last: list(map(_blurs, models)) for last, models in read.items()}
        neglected = self._neglected(sums).flatten()[outputs].numpy()
        for grid, last in choices:
            for model, own, blur in zip(read[last], read[grid], blurs[last], strict=False):
                fall = model.fall.numpy() ** (grid - last)
                bias = np.maximum(model.likely.numpy() / fall, own.evident.numpy()) + neglected
                in_value, in_terms = _ways(
                    grid, last, len(like), model.lift(grid - last), tuple(t.on for t in model.terms)
                )
                loads.append((in_value + (in_terms * (blur / fall)[:, None, None]).max(0)) ** 2)
                biases += [bias] * len(in_value)
        return Strategies(np.stack(biases), np.concatenate(loads), np.stack(variances), like, costs)


def _blurs(model: BiasModel) -> np.ndarray:
    """What a standard error of each term adds to the bias, `(terms, outputs)`."""
    return np.stack([model.factor.numpy() * np.asarray(term.blur) for term in model.terms]) / REACH


@lru_cache(maxsize=1024)
def _ways(
    grid: int, last: int, size: int, lift: float, terms: tuple[tuple[float, float], ...]
) -> tuple[np.ndarray, np.ndarray]:
    """For each way to measure the value and the corrections, the size of each level's weight.

    In the value, `(ways, levels, 1)`, and in each term of the bias, `(terms, ways, levels, 1)`.
    """
    levels, in_value, in_terms = np.eye(size), [], []
    coupled = levels[2 * last - 1], levels[2 * last - 3]
    separate = levels[2 * last] - levels[2 * last - 2], levels[2 * last - 2] - levels[2 * last - 4]
    for pair, bases in ((coupled, range(grid + 1) if last == grid else [grid]), (separate, [grid])):
        for base in bases:
            in_value.append(levels[2 * base] + levels[2 * base + 1 : 2 * grid : 2].sum(0) + lift * pair[0])
            in_terms.append([on[0] * pair[0] + on[1] * pair[1] for on in terms])
    return np.abs(in_value)[..., None], np.abs(in_terms).swapaxes(0, 1)[..., None]
