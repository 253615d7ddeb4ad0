"""Brownian increments from a Gaussian vector, with the directions that matter most in front."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._devices import moved, product
from .grid import Grid

Halving = Callable[[np.ndarray], np.ndarray]  # from increments `(k, steps, m)` to `(k, 2 steps, m)`

KNOTS = 64  # up to this many steps are built at once; a longer grid is filled in between that many knots


def bridge_matrix(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Brownian bridge as an orthogonal matrix, from its coordinates to the increments over sqrt(length).

    Column 0 sets the end point, and each later one the middle of a segment. Also returns each column's share
    of the path's mean square.
    """
    roots = np.sqrt(lengths)
    columns = [roots / np.linalg.norm(roots)]
    segments = deque([(0, len(lengths))])
    while segments:
        first, last = segments.popleft()
        if last - first > 1:
            middle = (first + last) // 2
            column = np.zeros(len(lengths))
            column[first:middle] = roots[first:middle] / lengths[first:middle].sum()
            column[middle:last] = -roots[middle:last] / lengths[middle:last].sum()
            columns.append(column / np.linalg.norm(column))
            segments += [(first, middle), (middle, last)]
    matrix = np.stack(columns, 1)
    return matrix, lengths @ np.cumsum(roots[:, None] * matrix, 0) ** 2


class Segment(NamedTuple):
    """Steps `first` to `last`, whose increments are made together, just before they are used."""

    first: int
    last: int
    # The part of the bridge that reaches these steps, and where its coordinates are (None: all, in order).
    matrix: Tensor | None = None
    coordinates: Tensor | None = None
    shares: Tensor | None = None  # between two knots of a long grid: each step's part in their increment


def _positions(importance: np.ndarray, strengths: tuple[float, ...]) -> np.ndarray:
    """The coordinate of each knot's each factor, `(knots, m)`: by importance times strength."""
    if len(set(strengths)) == 1:
        return np.arange(len(importance) * len(strengths)).reshape(len(importance), -1)
    order = np.argsort(-np.outer(importance, strengths).round(12), axis=None, kind="stable")
    return np.argsort(order).reshape(len(importance), -1)


def _bounds(size: int, unit: int, span: int) -> list[int]:
    if size > max(KNOTS, span):
        return np.unique(np.arange(KNOTS + 1) * (size // unit) // KNOTS * unit).tolist()
    return [*range(0, size, span), size]


def _is_long(bounds: Sequence[int]) -> bool:
    return bounds[-1] > KNOTS and len(bounds) > 2


def _steps(lengths: tuple[tuple[float, int], ...]) -> np.ndarray:
    return np.repeat(*map(np.array, zip(*lengths, strict=True)))


def _knots(steps: np.ndarray, bounds: Sequence[int]) -> np.ndarray:
    """The lengths between the knots."""
    return np.add.reduceat(steps, bounds[:-1]) if _is_long(bounds) else steps


@lru_cache(maxsize=128)
def _bridge(
    lengths: tuple[tuple[float, int], ...],
    bounds: tuple[int, ...],
    strengths: tuple[float, ...],
    dtype: torch.dtype,
    device: torch.device,
) -> list[Segment]:
    steps = _steps(lengths)
    long = _is_long(bounds)
    matrix, importance = bridge_matrix(_knots(steps, bounds))
    positions = _positions(importance, strengths)
    segments = []
    for index, (first, last) in enumerate(pairwise(bounds)):
        rows = matrix[index : index + 1] if long else matrix[first:last]
        used = rows.any(0)
        wanted = positions[used].ravel()
        in_order = np.array_equal(wanted, np.arange(positions.size))
        shares = np.sqrt(steps[first:last] / steps[first:last].sum())
        segments.append(
            Segment(
                first,
                last,
                moved(torch.from_numpy(rows[:, used]), device, dtype),
                None if in_order else moved(torch.from_numpy(wanted), device),
                moved(torch.from_numpy(shares), device, dtype) if long else None,
            )
        )
    return segments


class Brownian:
    """Turns a draw into independent increments on a grid, one channel for each of `strengths`.

    Without `bridge`, coordinates go in step order. Segments hold whole multiples of `unit` steps, so that a
    coarser grid can share them, and at most `span` steps on a short grid. A grid within one `span` is short.
    """

    def __init__(
        self, grid: Grid, strengths: tuple[float, ...], bridge: bool, unit: int = 1, span: int | None = None
    ) -> None:
        self._roots, self._channels = grid.roots, len(strengths)
        self._lengths, self._strengths = grid.lengths, strengths
        bounds = _bounds(grid.size, unit, span or (16 if grid.size <= 16 else 8))
        self._bounds = bounds
        self.segments = [Segment(*ends) for ends in pairwise(bounds)]
        if bridge and grid.size:
            self.segments = _bridge(grid.lengths, tuple(bounds), strengths, grid.roots.dtype, grid.roots.device)
        self.longest = max((last - first for first, last in pairwise(bounds)), default=0)
        self.dimension, self.streamed = self._channels * grid.size, 0
        if _is_long(bounds):
            total, self.dimension = (self.dimension, self._channels * (len(bounds) - 1 if bridge else bounds[1]))
            self.streamed = total if bridge else total - self.dimension

    def carried(self, shifts: np.ndarray, target: "Brownian", halvings: Sequence[Halving] = ()) -> np.ndarray:
        """Shifts `(k, dimension)` of a bridge's coordinates, as those of `target` that move the motion alike.

        Within a step it moves evenly, unless `halvings` say how the increments of each finer grid share the move.
        """
        lengths, matrix, positions = self._layout()
        moves = np.sqrt(lengths)[:, None] * (matrix @ shifts[:, positions])
        for halved in () if _is_long(self._bounds) else halvings:
            moves, lengths = halved(moves), np.repeat(lengths / 2, 2)
        moves = np.cumsum(moves, 1)
        times, (lengths, matrix, positions) = np.cumsum([0, *lengths]), target._layout()
        moves = np.pad(moves, ((0, 0), (1, 0), (0, 0)))
        moves = np.apply_along_axis(lambda move: np.interp(np.cumsum([0, *lengths]), times, move), 1, moves)
        result = np.empty((len(shifts), target.dimension))
        result[:, positions] = matrix.T @ (np.diff(moves, axis=1) / np.sqrt(lengths)[:, None])
        return result

    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lengths = _knots(_steps(self._lengths), self._bounds)
        matrix, importance = bridge_matrix(lengths)
        return lengths, matrix, _positions(importance, self._strengths)

    def increments(self, segment: Segment, head: Tensor, tail: Callable[[int, int], Tensor]) -> Tensor:
        """The segment's increments, `(steps, m, paths, *batch)`."""
        first, last, matrix, coordinates, shares = segment
        roots = self._roots if last - first == len(self._roots) else self._roots[first:last]
        shape = (-1, self._channels, *head.shape[1:])
        begin, end = first * self._channels, last * self._channels
        if matrix is None:
            normals = head[begin:end] if end <= len(head) else tail(begin - len(head), end - len(head))
            return normals.view(shape) * roots
        knots = head if coordinates is None else head.index_select(0, coordinates)
        if shares is None and roots.numel() == len(matrix):
            return _product(roots.view(-1, 1) * matrix, knots).view(shape)  # saves a pass over the noise
        normals = _product(matrix, knots).view(shape)
        if shares is not None:
            # Fresh normals, with their component along the segment's sum replaced by the knot's.
            fresh, shares = tail(begin, end).view(shape), shares.view(-1, *(1,) * head.ndim)
            normals = torch.addcmul(fresh, shares, normals - (shares * fresh).sum(0))
        return normals * roots


def _product(matrix: Tensor, knots: Tensor) -> Tensor:
    knots = knots.reshape(matrix.shape[1], -1)
    return product(matrix, knots) if len(knots) > 1 else matrix * knots
