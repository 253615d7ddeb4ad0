"""Evaluates an integrand on shares of points, one chunk at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from .._points import KINDS, Block, Layout, Window, host_generator
from .chunks import ChunkLimit, Share, ShareBlock, paths_per_chunk, schedule, sorted_paths
from .deadline import Deadline
from .integrand import Draw, Integrand, Level
from .progress import Progress
from .ranks import Ranks
from .sorting import MOST_KEYS, Sorter

T = TypeVar("T")


@dataclass(frozen=True)
class Sampling:
    """How one call draws its points."""

    seed: tuple[int, ...]
    replicates: int
    points: str = "sobol"
    common_noise: bool = True
    chunk_size: int | None = None
    check: bool = True
    ranks: Ranks = field(default_factory=Ranks)
    progress: Progress = field(default_factory=lambda: Progress(False, ""))
    chunk_limit: ChunkLimit = field(default_factory=ChunkLimit)
    deadline: Deadline = field(default_factory=Deadline)

    def agreed(self, work: Callable[[], T]) -> T:
        """Rank 0's result of work that the deadline may cut off."""
        return self.ranks.first(self.deadline.enforced()(work))


class Evaluator:
    """One pass of an integrand over some shares. Everything that a chunk needs is put on the device first."""

    def __init__(self, integrand: Integrand, shares: Sequence[Share], sampling: Sampling) -> None:
        self.integrand, self.shares, self.sampling = integrand, tuple(shares), sampling
        self.levels = [integrand.size(share.level, share.warp) for share in shares]
        self.noise_batch = (1,) * len(integrand.batch) if sampling.common_noise else integrand.batch
        layout = Layout(
            sampling.seed,
            sampling.replicates,
            streams=1 + max(share.stream for share in shares),
            dimension=max(map(_net_dimension, shares, self.levels)),
            size=max(share.start + share.count for share in shares),
            device=integrand.device,
        )
        self._points = KINDS[sampling.points](layout)
        if any(share.jitter for share in shares):
            offsets = host_generator(sampling.seed, 3).uniform(-1, 1, sampling.replicates)
            self._jitter = torch.from_numpy(offsets).to(integrand.device, integrand.dtype)
        for share in shares:
            if share.warp.reflectors is not None:
                share.warp.factors(integrand.dtype, integrand.device)

    def chunks(self, graphed: bool = False) -> Iterator[list[ShareBlock]]:
        """All ranks' chunks. `graphed` leaves room for what autograd keeps."""
        items, sampling = math.prod(self.noise_batch), self.sampling
        capacities = [self._capacity(level, graphed) for level in self.levels]
        if sampling.ranks.size > 1:  # a small job must still reach every rank
            fair = (-(-share.count * sampling.replicates // sampling.ranks.size) for share in self.shares)
            capacities = list(map(min, capacities, fair))
        sizes = [sorted_paths(self.integrand, level) for level in self.levels]
        return schedule(self.shares, capacities, sizes, sampling.replicates, items)

    def _capacity(self, level: Level, graphed: bool) -> int:
        sampling, items = self.sampling, math.prod(self.noise_batch)
        return sampling.chunk_limit(sampling.chunk_size or paths_per_chunk(self.integrand, level, items, graphed))

    def draw(self, part: ShareBlock) -> tuple[Draw, Tensor | None]:
        """The part's normals, and its weights `(paths, *batch)` if it has any."""
        share, block, level = self.shares[part.share], part.block, self.levels[part.share]
        drawn = share.warp.selectors + level.dimension
        normals = self._points.normals(block, 0, drawn, self.integrand.dtype, self.integrand.compiled)
        jitter = None
        if share.jitter:
            jitter = (share.jitter * block.select(self._jitter, 0)).repeat_interleave(block.count)[:, None]
        head, weights = share.warp.apply(normals, jitter)
        shape = (block.rows, *self.noise_batch)
        sorter = None
        if share.warp.sorting:
            sorter = Sorter(self._points, block, level.buffered, self._capacity(level, graphed=False))
        tail = Window(partial(self._tail, block, drawn), block.rows * block.items, level.streamed)
        draw = Draw(share.level, head.view(level.dimension, *shape), tail, sorter)
        return draw, None if weights is None else weights.view(shape)

    def _tail(self, block: Block, offset: int, first: int, last: int) -> Tensor:
        normals = self._points.normals(
            block, offset + first, offset + last, self.integrand.dtype, self.integrand.compiled
        )
        return normals.view(last - first, block.rows, *self.noise_batch)

    def evaluate(self, chunk: Sequence[ShareBlock]) -> list[tuple[Tensor, Tensor | None]]:
        """Each part's values and weights."""
        draws, weights = zip(*map(self.draw, chunk), strict=True)
        groups = [list(group) for _, group in itertools.groupby(draws, key=lambda draw: draw.level)]
        values: list[Tensor] = []
        for group, joined in zip(groups, self.integrand(list(map(_join, groups))), strict=True):
            values += joined.split([draw.head.shape[1] for draw in group]) if len(group) > 1 else [joined]
        return list(zip(values, weights, strict=True))


def _net_dimension(share: Share, level: Level) -> int:
    if share.warp.sorting:
        return max(level.dimension, MOST_KEYS + level.buffered)
    return share.warp.selectors + level.dimension + level.streamed


def _join(draws: Sequence[Draw]) -> Draw:
    if len(draws) == 1:
        return draws[0]

    def tail(first: int, last: int) -> Tensor:
        return torch.cat([draw.tail(first, last) for draw in draws], 1)

    return Draw(draws[0].level, torch.cat([draw.head for draw in draws], 1), tail)
