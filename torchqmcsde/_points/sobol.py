"""Sobol' points under a linear matrix scramble and a digital shift, expanded by index."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .base import Block, Layout, host_generator, random_words
from .iid import IndependentPoints
from .normal import corners, midpoints

BITS = 30
MAX_POINTS = 1 << BITS
# An engine takes time in proportion to its dimension, so engines are built in tiers, on demand.
_TIERS = (64, 256, 1024, 4096)
SOBOL_DIMENSIONS = _TIERS[-1]  # later coordinates are iid: Sobol' points gain nothing there
_MOST_SCRAMBLES = 1 << 18  # bounds the memory of very many replicates
_DIGITS = np.uint32(1 << 31) >> np.arange(BITS, dtype=np.uint32)


def engine_directions(engine: SobolEngine) -> np.ndarray:
    """Words `(dimension, 30)`: point i of `engine.draw`, unshifted, is their XOR over the set bits of i."""
    directions = engine.sobolstate.numpy().astype(np.uint32) << np.uint32(32 - BITS)
    directions[:, 1:] ^= directions[:, :-1].copy()  # the engine counts in Gray code
    return directions


@cache
def _tier(index: int) -> np.ndarray:
    with torch.device("cpu"):
        directions = engine_directions(SobolEngine(_TIERS[index], scramble=True, seed=0))
    return directions[_TIERS[index - 1] if index else 0 :]


def rescramble(directions: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Multiply directions `(D, bits)` by unit lower triangular matrices filled from `words` `(D, R, 30)`.

    Those matrices form a group, so each of the R results has the law of a fresh `SobolEngine(scramble=True)`,
    at a small part of its cost.
    """
    columns = (words.view(np.uint32) & (_DIGITS - np.uint32(1))) | _DIGITS
    digits = (directions[:, :, None] & _DIGITS) != 0
    out = np.empty((*columns.shape[:2], directions.shape[1]), np.uint32)
    height = max(1, (1 << 18) // (out[0].size * BITS))
    for row in range(0, len(out), height):
        rows = slice(row, row + height)
        out[rows] = np.bitwise_xor.reduce(columns[rows, :, None] * digits[rows, None], axis=-1)
    return out


def _span(directions: Tensor) -> Tensor:
    """The XOR of every subset of the last axis, in the order of the subsets' binary codes."""
    table = directions.new_zeros((*directions.shape[:-1], 1))
    for direction in directions.split(1, -1):
        table = torch.cat([table, table ^ direction], -1)
    return table


class SobolPoints(IndependentPoints):
    """Each replicate has its own matrix scramble; each stream and item has its own shift of it.

    The index is cut into groups of bits with one table each, so a run of points is the first table XOR
    a few offsets.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._dimension = min(layout.dimension, SOBOL_DIMENSIONS, max(_TIERS[0], _MOST_SCRAMBLES // layout.replicates))
        bits = max(1, (layout.size - 1).bit_length())
        directions, shifts = self._randomize(bits)
        self._shifts = torch.from_numpy(shifts).to(layout.device)
        table_room = (1 << 20) // (self._dimension * layout.replicates)
        self._width = min(bits, 8, max(4, table_room.bit_length()))
        on_device = torch.from_numpy(directions.view(np.int32)).to(layout.device)
        self._tables = [_span(group) for group in on_device.split(self._width, -1)]

    def _directions(self, bits: int) -> np.ndarray:
        tiers = 1 + sum(limit < self._dimension for limit in _TIERS)
        return np.concatenate([_tier(index)[:, :bits] for index in range(tiers)])[: self._dimension]

    def _randomize(self, bits: int) -> tuple[np.ndarray, np.ndarray]:
        """Directions `(D, replicates, bits)` and shifts `(streams, D, replicates, 1)`."""
        seed, shape = self.layout.seed, (self._dimension, self.layout.replicates)
        matrices = random_words(host_generator(seed, 1), *shape, BITS)
        shifts = [random_words(host_generator(seed, 2, s), *shape, 1) for s in range(self.layout.streams)]
        return rescramble(self._directions(bits), matrices), np.stack(shifts)

    def words(self, block: Block, first: int, last: int, height: int) -> Iterator[Tensor]:
        if first < min(last, self._dimension):
            yield from self._net(block, first, min(last, self._dimension), height)
        yield from super().words(block, max(first, self._dimension), last, height)

    def _midpoints(self, block: Block, first: int, last: int, height: int, dtype: torch.dtype) -> Iterator[Tensor]:
        if first < min(last, self._dimension):
            yield from self._net(block, first, min(last, self._dimension), height, dtype)
        yield from super()._midpoints(block, max(first, self._dimension), last, height, dtype)

    def _net(
        self, block: Block, first: int, last: int, height: int, dtype: torch.dtype | None = None
    ) -> Iterator[Tensor]:
        """With a `dtype`, its midpoints. Rounding the small tables saves two passes over the words."""
        tables = [block.select(table[first:last], 1) for table in self._tables]
        first_run, skip = divmod(block.start, 1 << self._width)
        runs = self._counter(first_run, ((block.start + block.count - 1) >> self._width) + 1)
        offsets = block.select(self._shifts[block.stream, first:last], 1)
        for table in tables[1:]:
            offsets = offsets ^ table.index_select(-1, runs & ((1 << self._width) - 1))
            runs = runs >> self._width
        low = tables[0][:, :, None, : skip + block.count]
        item_shifts = self._item_shifts(block, first, last)
        if dtype is not None:
            offsets, low = midpoints(offsets, dtype), corners(low, dtype)
            item_shifts = None if item_shifts is None else corners(item_shifts, dtype)
        for row in range(0, last - first, height):
            rows = slice(row, row + height)
            words = (offsets[rows, :, :, None] ^ low[rows]).flatten(2)[:, :, skip : skip + block.count, None]
            yield words if item_shifts is None else words ^ item_shifts[rows]

    def _item_shifts(self, block: Block, first: int, last: int) -> Tensor | None:
        return self._coordinate_keys(block, first, last) if block.items > 1 else None
