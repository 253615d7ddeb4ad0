"""Independent uniform points: plain Monte Carlo, and the padding past the Sobol' coordinates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .base import Block, Points
from .hashing import combine
from .normal import midpoints


class IndependentPoints(Points):
    """Each word is a hash of its replicate, index, coordinate and item."""

    def words(
        self, block: Block, first: int, last: int, height: int, dtype: torch.dtype | None = None
    ) -> Iterator[Tensor]:
        if first < last:
            indices = self._index_keys(block)
            for keys in self._coordinate_keys(block, first, last).split(height):
                words = combine(keys, indices)
                yield words if dtype is None else midpoints(words, dtype)
