"""States that are not real vectors. Inside the library every state is one; only the user's code sees its shape."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class StateLayout(NamedTuple):
    shape: tuple[int, ...]
    complex: bool

    def unpacked(self, x: Tensor) -> Tensor:
        """From `(..., d)`, with all real parts first."""
        return (torch.complex(*x.chunk(2, -1)) if self.complex else x).unflatten(-1, self.shape)

    def packed(self, values: Tensor, name: str) -> Tensor:
        """To `(..., d)`, from anything that broadcasts to the state."""
        try:
            values = values.expand(torch.broadcast_shapes(values.shape, self.shape))
            values = values.reshape(*values.shape[: -len(self.shape)], math.prod(self.shape))
        except RuntimeError:
            raise ValueError(
                f"The {name} has shape {tuple(values.shape)}; expected one that broadcasts to the state, whose last "
                f"axes are {self.shape}."
            ) from None
        return split_parts(values, -1) if self.complex else values


def split_parts(values: Tensor, axis: int) -> Tensor:
    return torch.cat([values.real, values.imag if values.is_complex() else torch.zeros_like(values)], axis)
