"""The integrator: evaluates shares of points chunk by chunk, and tallies them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from .._points import KINDS, Block, Layout, host_generator
from .chunks import Piece, Share, paths_per_chunk, schedule
from .integrand import Draw, Integrand
from .progress import Progress
from .tally import Tally, merge_profiles, profile_of


@dataclass(frozen=True)
class Sampling:
    """How one call draws its points."""

    seed: tuple[int, ...]
    replicates: int
    points: str = "sobol"
    common_noise: bool = True
    chunk_size: int | None = None
    progress: Progress = field(default_factory=lambda: Progress(False, ""))


class Sweep:
    """One pass of an integrand over some shares. Everything that a chunk needs is put on the device first."""

    def __init__(self, integrand: Integrand, shares: Sequence[Share], sampling: Sampling) -> None:
        self.integrand, self.shares, self.sampling = integrand, shares, sampling
        self.levels = [integrand.level(share.level) for share in shares]
        self._noise_batch = (1,) * len(integrand.batch) if sampling.common_noise else integrand.batch
        layout = Layout(
            sampling.seed,
            sampling.replicates,
            streams=1 + max(share.stream for share in shares),
            dimension=max(level.dimension + level.streamed for level in self.levels),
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

    def chunks(self) -> Iterator[list[Piece]]:
        items = math.prod(self._noise_batch)
        capacities = [
            self.sampling.chunk_size or paths_per_chunk(self.integrand, level, items) for level in self.levels
        ]
        return schedule(self.shares, capacities, self.sampling.replicates, items)

    def draw(self, piece: Piece) -> tuple[Draw, Tensor | None]:
        """The piece's normals, and its weights `(paths, *batch)` if it has any."""
        share, block, dimension = self.shares[piece.share], piece.block, self.levels[piece.share].dimension
        head = self._points.normals(block, 0, dimension, self.integrand.dtype)
        jitter = None
        if share.jitter:
            jitter = (share.jitter * block.select(self._jitter, 0)).repeat_interleave(block.count)[:, None]
        weights = share.warp.widen(head, jitter)
        shape = (block.rows, *self._noise_batch)
        head = share.warp.rotate(head).view(dimension, *shape)
        draw = Draw(share.level, head, partial(self._tail, block, dimension))
        return draw, None if weights is None else weights.view(shape)

    def _tail(self, block: Block, offset: int, first: int, last: int) -> Tensor:
        normals = self._points.normals(block, offset + first, offset + last, self.integrand.dtype)
        return normals.view(last - first, block.rows, *self._noise_batch)

    def evaluate(self, chunk: Sequence[Piece]) -> list[tuple[Tensor, Tensor | None]]:
        """Each piece's values and weights."""
        draws, weights = zip(*map(self.draw, chunk), strict=True)
        groups = [list(group) for _, group in itertools.groupby(draws, key=lambda draw: draw.level)]
        values: list[Tensor] = []
        for group, joined in zip(groups, self.integrand(list(map(_join, groups))), strict=True):
            values += joined.split([draw.head.shape[1] for draw in group]) if len(group) > 1 else [joined]
        return list(zip(values, weights, strict=True))


def _join(draws: Sequence[Draw]) -> Draw:
    if len(draws) == 1:
        return draws[0]

    def tail(first: int, last: int) -> Tensor:
        return torch.cat([draw.tail(first, last) for draw in draws], 1)

    return Draw(draws[0].level, torch.cat([draw.head for draw in draws], 1), tail)


def _by_replicate(values: Tensor, block: Block, replicates: int) -> Tensor:
    """Sum `(paths, ...)` within each replicate, into its row of `(replicates, ...)`."""
    sums = values.unflatten(0, (-1, block.count)).sum(1, dtype=torch.float64)
    if len(sums) == replicates:
        return sums
    padding = (0, 0) * (sums.ndim - 1) + (block.replicates.start, replicates - block.replicates.stop)
    return torch.nn.functional.pad(sums, padding)


def _add(total: Tensor | None, term: Tensor) -> Tensor:
    return term if total is None else total + term


def _chunk_sums(
    sweep: Sweep, chunk: Sequence[Piece], observe: Callable[[Piece, Tensor, Tensor, Tensor | None], None]
) -> list[Tensor | None]:
    sums: list[Tensor | None] = [None] * len(sweep.shares)
    for piece, (values, weights) in zip(chunk, sweep.evaluate(chunk), strict=True):
        weighted = values = values.double()
        if weights is not None:
            weights = weights.double().view(*weights.shape, *(1,) * len(sweep.integrand.outputs))
            weighted = values * weights
        observe(piece, values.detach(), weighted.detach(), weights)
        sums[piece.share] = _add(sums[piece.share], _by_replicate(weighted, piece.block, sweep.sampling.replicates))
    return sums


def integrate(
    integrand: Integrand, shares: Sequence[Share], sampling: Sampling, *, profiled: bool = True
) -> list[Tally]:
    """One tally for each share."""
    sweep = Sweep(integrand, shares, sampling)
    weights: list[Tensor | None] = [None] * len(shares)
    profiles: list[Tensor | None] = [None] * len(shares)

    def observe(piece: Piece, values: Tensor, weighted: Tensor, piece_weights: Tensor | None) -> None:
        index = piece.share
        if piece_weights is not None:
            drawn = _by_replicate(piece_weights, piece.block, sampling.replicates)
            weights[index] = _add(weights[index], drawn)
        if profiled:
            profiles[index] = merge_profiles(profiles[index], profile_of(values, weighted))
        sampling.progress.advance(piece.block.rows)

    sampling.progress.expect(sampling.replicates * sum(share.count for share in shares))
    sums: dict[int, Tensor] = {}
    for chunk in sweep.chunks():
        for index, term in enumerate(_chunk_sums(sweep, chunk, observe)):
            if term is not None:
                sums[index] = _add(sums.get(index), term)
    return [Tally(share.count, sums[i], weights[i], profiles[i]) for i, share in enumerate(shares)]
