"""A stream of normals for each path, for draws whose number differs from path to path."""

import torch
from torch import Tensor

from .hashing import combine, mix
from .normal import to_normal


def _rows(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=torch.int32, device=like.device).view(-1, *(1,) * like.ndim)


def seeds_of(own: Tensor) -> Tensor:
    """From a path's own normals `(k, paths, *batch)`. Those are rounded, so their last bits are idle."""
    cells = (own.detach() * 2.0**18).int()
    return mix(cells + mix(_rows(len(own), own[0]))).sum(0, dtype=torch.int32)


def normals_of(seeds: Tensor, first: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """So many of each stream, from its number `first` on."""
    return to_normal(combine(mix(first + _rows(count, seeds)), seeds), dtype)
