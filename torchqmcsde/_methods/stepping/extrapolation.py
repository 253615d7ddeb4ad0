"""Reads the discretization bias from the corrections between grids, and removes what it can.

If the bias on step h is c h^q, each correction is 1/r of the one before, r = 2^q, and the missing ones add up to
the last over r - 1. Whether or not that holds, the change in the value from one grid to the next, extrapolated or
not, measures what is left.

Quantities here are weights on the levels' means, with the levels on the last axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.running_sums import RunningSums
from ..._judge.estimate import t_quantile

REACH = 2.5  # standard errors, about those of a 95% interval
_SAFETY = 1.1  # the corrections to come only tend to a geometric series
_SLOWEST = math.sqrt(2)  # the ratio of corrections at weak order 1/2


@dataclass
class Measured:
    value: Tensor
    error: Tensor
    reach: float  # the errors beyond which it is surely not noise

    @cached_property
    def most(self) -> Tensor:
        return self.value.abs() + self.error

    @cached_property
    def least(self) -> Tensor:
        return (self.value.abs() - self.reach * self.error).clamp(min=0)

    @cached_property
    def likely(self) -> Tensor:
        """Its true size, taken as 0 unless it stands out."""
        return (self.value.square() - 3 * self.error.square()).clamp(min=0).sqrt()


def unseen_error(level_sums: RunningSums, largest_change: Tensor) -> Tensor:
    """The squared error of a level that the spread of its replicates cannot show.

    Two grids rarely disagree on a digital payoff. A level with a few such paths might have had one more, and a
    level with none might have had a few. `largest_change` bounds the difference that they might make on a path.
    """
    if len(level_sums.totals) == 1:  # with no replicates to compare, take the error of iid points
        return level_sums.spread.square() / level_sums.paths + level_sums.size.square() * (level_sums.paths < 8)
    sparse = level_sums.peak * (10 * level_sums.peak > level_sums.size)
    return sparse.where(level_sums.span > 0, 1.5 * largest_change / level_sums.paths).square()


class Means(NamedTuple):
    """The levels' means, which are uncorrelated."""

    values: Tensor
    variances: Tensor
    reach: float

    @classmethod
    def of(cls, sums: Sequence[RunningSums], unseen: Sequence[Tensor]) -> "Means":
        replicates = len(sums[0].totals)
        variances = torch.stack(list(unseen), -1)
        if replicates > 1:
            variances = variances + torch.stack([level_sums.variance for level_sums in sums], -1) / replicates
        reach = t_quantile(0.99, replicates) if replicates > 1 else REACH
        return cls(torch.stack([level_sums.mean for level_sums in sums], -1), variances, reach)

    @property
    def levels(self) -> Tensor:
        """Each one alone, as a row of weights."""
        return torch.eye(self.values.shape[-1], dtype=self.values.dtype, device=self.values.device)

    def variance(self, weights: Tensor) -> Tensor:
        return (weights.square() * self.variances).sum(-1)

    def measured(self, weights: Tensor) -> Measured:
        return Measured((weights * self.values).sum(-1), self.variance(weights).sqrt(), self.reach)


class Term(NamedTuple):
    """`scale` times the size of a change, with `errors` of its standard errors added."""

    on: tuple[float, float]  # the change, in terms of the last correction and the one before
    change: Measured
    scale: Tensor | float
    errors: float

    @property
    def size(self) -> Tensor:
        return self.scale * (self.change.value.abs() + self.errors * self.change.error).clamp(min=0)

    @property
    def blur(self) -> Tensor | float:
        """About its mean size, in standard errors, where the true change is 0."""
        return self.scale * max(0.5, 0.8 + self.errors)


@dataclass
class BiasModel:
    """What the corrections up to some grid say of its bias, with extrapolation at the ratio `ratio`, or 0 for none."""

    ratio: float
    terms: Sequence[Term]  # the bias is `factor` times the largest
    factor: Tensor
    fall: Tensor  # by which the bias is taken to fall on each further grid
    valid: Tensor

    def lift(self, beyond: int) -> float:
        """The multiple of the last correction to add to the mean on a grid so many doublings further."""
        return self.ratio and self.ratio**-beyond / (self.ratio - 1)

    def largest(self, sizes: Iterator[Tensor]) -> Tensor:
        return self.factor * torch.stack(list(sizes)).amax(0)

    @cached_property
    def bias(self) -> Tensor:
        return self.largest(term.size for term in self.terms)

    @cached_property
    def evident(self) -> Tensor:
        return self.largest(term.scale * term.change.least for term in self.terms)

    @cached_property
    def likely(self) -> Tensor:
        return self.largest(term.scale * term.change.likely for term in self.terms)


def bias_models(
    means: Means, corrections: Sequence[Tensor], order: int, regular: int, half_order: bool = False
) -> list[BiasModel]:
    """With no extrapolation, then with each order. Only the last `regular` corrections may be extrapolated from.

    With `half_order` a part of the bias has order 1/2, which on coarse grids hides behind the rest.
    """
    last = means.measured(corrections[-1])
    one = torch.ones_like(last.value)
    if len(corrections) == 1:
        return [BiasModel(0, [Term((1, 0), last, 1, 1)], one * _SAFETY / (_SLOWEST - 1), one * _SLOWEST, one > 0)]
    # The corrections to come are taken to halve, unless the last two show that they fall slower, or faster.
    before = means.measured(corrections[-2])
    slow = (before.most / last.least).nan_to_num(2).clamp(_SLOWEST, 2)
    fall = (before.least / last.most).nan_to_num(0).clamp(max=0.75 * 2**order).maximum(slow)
    # Two corrections together give the last one's size with less noise. Either alone counts as far as it stands out.
    both = Term((1, 1), means.measured(corrections[-1] + corrections[-2]), 1 / (1 + fall), 0.5)
    terms = [both, Term((1, 0), last, 1, -0.5), Term((0, 1), before, 0.5**order, -0.5)]
    plain, extrapolated = (_SAFETY / ((one * _SLOWEST if half_order else ratio) - 1) for ratio in (fall, slow))
    found = [BiasModel(0, terms, plain, fall, one > 0)]
    for r in (2.0**q for q in range(1, order + 1) if regular > 1):
        on = r / (r - 1), -1 / (r - 1)
        change = means.measured(on[0] * corrections[-1] + on[1] * corrections[-2])
        # The change may be small by chance. So it counts as a share of the step taken, or of the change before it.
        # A ratio under the scheme's own may only be passing through, on its way up.
        top = r == 2**order
        guard = one / (4 * (r - 1) if top else 2)
        if min(regular, len(corrections)) > 2:
            older = means.measured(on[0] * corrections[-2] + on[1] * corrections[-3])
            guard = guard.minimum((older.most / (2 * r if top else 1) / last.most).nan_to_num(0))
        terms = [Term(on, change, 1, 0.25), Term((1, 0), last, guard, 1)]
        found.append(BiasModel(r, terms, extrapolated, slow, before.least > 0))
    return found
