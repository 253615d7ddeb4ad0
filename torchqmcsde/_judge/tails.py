"""Estimates how heavy a payoff's tail is, from its largest deviations (Hill, 1975)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.running_sums import RunningSums

_MOST, _FEWEST, _SHARE = 128, 8, 1 / 32  # of the paths, that count as the tail
_NO_VARIANCE = 0.45  # a little under 1/2, since the estimate is taken two standard errors down


class Tail(NamedTuple):
    """The chance of a deviation over x falls as x^(-1 / shape). From 1/2 on it has no variance, from 1 no mean."""

    shape: Tensor
    least: Tensor  # that it surely is
    unseen: Tensor  # the part of the mean that lies beyond the largest value, if the tail goes on so

    @property
    def heavy(self) -> Tensor:
        return self.least > _NO_VARIANCE


def tail_of(level_sums: RunningSums, dtype: torch.dtype) -> Tail:
    maxima = level_sums.maxima
    if (count := min(_MOST, len(maxima) // 4, int(_SHARE * level_sums.paths))) < _FEWEST:
        return Tail(*[torch.zeros_like(level_sums.mean)] * 3)
    top = maxima.topk(3 * count, 0).values
    logs = top.log()
    # The divisor allows for large values that shared a slot.
    whole, end = ((logs[:size].mean(0) - logs[size]) / (1 + size / len(maxima) / 4) for size in (count, count // 4))
    # A few values far above the rest make a gap and not a tail, so its end must be heavy by itself.
    shape = whole.minimum(1.4 * end)
    # Where most paths share one value, the least of the others are no threshold.
    rounding = 64 * torch.finfo(dtype).eps * level_sums.size
    shape = shape.where((top[-1] > 0) & (top[count] > rounding), 0).nan_to_num(0)
    unseen = (top[0] / level_sums.paths * shape / (1 - shape)).where(shape < 1, math.inf)
    return Tail(shape, shape * (1 - 2 / math.sqrt(count)), unseen)
