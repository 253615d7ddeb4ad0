"""Independent uniform points: plain Monte Carlo, and the padding past the Sobol' coordinates."""

from collections.abc import Iterator

from torch import Tensor

from .base import Block, Points
from .hashing import combine


class IndependentPoints(Points):
    """Each word is a hash of its replicate, index, coordinate and item."""

    def words(self, block: Block, first: int, last: int, height: int) -> Iterator[Tensor]:
        if first < last:
            indices = self._index_keys(block)
            for keys in self._coordinate_keys(block, first, last).split(height):
                yield combine(keys, indices)
