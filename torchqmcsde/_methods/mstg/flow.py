"""The exact step between two jumps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.compiled import varying


class Flow(NamedTuple):
    """The step of dy = pace (rate y + r) ds + noise, with r frozen: y' = decay y + gain r + spread z.

    `decay` and `gain` broadcast to `(d, branches, paths, *batch)`. So does `spread`, unless it is a lower
    triangular matrix `(paths, *batch, d, d)`.
    """

    decay: Tensor | None
    gain: Tensor
    spread: Tensor
    diagonal: bool = True
    pace: Tensor | None = None  # at the start of the step

    def varying(self) -> "Flow":
        decay, pace = (
            part if part is None else varying(part, axis) for part, axis in ((self.decay, 2), (self.pace, 0))
        )
        return Flow(decay, varying(self.gain, 2), varying(self.spread, 2 * self.diagonal), self.diagonal, pace)

    def moved(self, mean: Tensor, z: Tensor) -> Tensor:
        """`mean + spread z`, for `z` with any further axes between the state's and the paths'."""
        if self.diagonal:
            return torch.addcmul(mean, self.spread[(slice(None), *(None,) * (z.ndim - self.spread.ndim))], z)
        return mean + (self.spread @ z.movedim(0, -1)[..., None])[..., 0].movedim(-1, 0)

    def paced(self, pull: Tensor) -> Tensor:
        return pull if self.pace is None else pull / self.pace

    def direction(self, change: Tensor) -> Tensor:
        """The v with which E[F(z) v.z] is the derivative of the step's mean along a `change` in r."""
        slope = self.decay if self.pace is None else self.pace if self.decay is None else self.pace * self.decay
        if self.diagonal:
            return change / self.spread if slope is None else change * (slope / self.spread)
        change = (change if slope is None else change * slope).movedim(0, -1)[..., None]
        return torch.linalg.solve_triangular(self.spread, change, upper=False)[..., 0].movedim(-1, 0)


def relaxation(rates: Tensor | None, span: Tensor) -> tuple[Tensor | None, Tensor]:
    """exp(rate span), and its integral over the span."""
    if rates is None:
        return None, span
    growth = (rates * span).expm1()
    return growth + 1, growth / rates


def steady_flow(rates: Tensor | None, gap: Tensor) -> Flow:
    """Under white noise of unit strength: an Ornstein-Uhlenbeck step."""
    decay, gain = relaxation(rates, gap[None, None])
    return Flow(decay, gain, (gain if decay is None else gain * (decay + 1) / 2).sqrt())
