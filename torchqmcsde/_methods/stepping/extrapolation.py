"""Reads the discretization bias from the corrections between grids, and removes what it can.

If the bias on step h is c h^q, each correction is 1/r of the one before, r = 2^q, and the missing ones add up to
the last over r - 1. Whether or not that holds, the change in the value from the last level, extrapolated or not,
measures what is left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._quadrature.summary import Diagnostic, Summary
from ..._quadrature.tally import Tally

_SAFETY = 1.25
_SLOWEST = math.sqrt(2)  # the ratio of corrections at weak order 1/2


class _Measured(NamedTuple):
    value: Tensor
    error: Tensor

    @property
    def most(self) -> Tensor:
        return self.value.abs() + self.error

    @property
    def least(self) -> Tensor:
        return (self.value.abs() - 2.5 * self.error).clamp(min=0)


def _measured(replicates: Tensor, unseen: Tensor) -> _Measured:
    variance = replicates.var(0) / len(replicates) if len(replicates) > 1 else 0.0
    return _Measured(replicates.mean(0), (variance + unseen).sqrt())


def _unseen(tally: Tally, jump: Tensor) -> Tensor:
    """The squared error that the spread of the replicates cannot show.

    Two grids rarely disagree on a digital payoff. A level with a few such paths might have had one more, and a
    level with none might have had a few.
    """
    if len(tally.sums) == 1:  # with no replicates to compare, take the error of iid points
        return tally.spread.square() / tally.paths + tally.size.square() * (tally.paths < 8)
    sparse = tally.peak * (10 * tally.peak > tally.size)
    return sparse.where(tally.span > 0, 1.5 * jump / tally.paths).square()


def _remainder(changes: Sequence[_Measured], fastest: float) -> tuple[Tensor, Tensor]:
    """A bound on the sum of the changes still to come, and the part of it that is not noise.

    They are taken to halve each time, or shrink more slowly if that shows. The last may be small by chance, so
    it counts as at least the one before over `fastest`.
    """
    last, *earlier = changes[:-3:-1]
    most, least, ratio = last.most, last.least, torch.full_like(last.value, _SLOWEST)
    for before in earlier:
        ratio = (before.most / last.least).nan_to_num(2).clamp(_SLOWEST, 2)
        most, least = most.maximum(before.most / fastest), least.maximum(before.least / fastest)
    return _SAFETY * most / (ratio - 1), _SAFETY * least / (ratio - 1)


def extrapolate(tallies: Sequence[Tally], dtype: torch.dtype, order: int, jump: Tensor) -> Summary:
    """Each output takes the order, up to the scheme's, that leaves it the least bias, or none at all.

    `jump` bounds the difference that the grids might make on a path not yet drawn.
    """
    if len(tallies) == 1:
        unknown = torch.full_like(tallies[0].mean, math.inf)
        message = "Multilevel ran one grid alone, which says nothing of its bias. Raise levels, or pass None."
        return Summary(tallies, dtype, None, unknown, unknown, [Diagnostic(unknown > 0, lambda: message)])
    unseen = [0 * tallies[0].span] + [_unseen(tally, jump) for tally in tallies[1:]]
    means = [tally.means.detach() for tally in tallies]
    corrections = list(map(_measured, means[1:], unseen[1:]))
    bias, evident = _remainder(corrections, 2.0**order)
    if len(corrections) == 1:
        return Summary(tallies, dtype, None, bias, evident, unseen=unseen)
    weight, (before, last) = torch.ones_like(bias), corrections[-2:]
    for ratio in (2.0**q for q in range(1, order + 1) if len(corrections) > 2):
        changes = [_measured((ratio * means[i] - means[i - 1]) / (ratio - 1), 2 * unseen[i]) for i in (-2, -1)]
        left, left_evident = _remainder(changes, 2 * ratio)
        better = (left < bias) & (before.least > 0)
        bias, evident = left.where(better, bias), left_evident.where(better, evident)
        weight = weight.masked_fill(better, ratio / (ratio - 1))
    summary = Summary(tallies, dtype, [1.0] * len(corrections) + [weight], bias, evident, unseen=unseen)
    stalled = (1.15 * last.least > before.most) & (last.least > summary.stderr.nan_to_num(0) + 8 * summary.rounding)
    summary.diagnostics.append(
        Diagnostic(
            stalled,
            lambda: (
                "The corrections between grids do not shrink, so the discretization bias is unknown. Use more "
                "levels, or check that the drift and diffusion are bounded and continuous where the paths go."
            ),
        )
    )
    return summary
