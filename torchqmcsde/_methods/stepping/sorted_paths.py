"""Paths on one grid that are sorted every few steps."""

import numpy as np
import torch
from torch import Tensor

from ..._model.linear import Linear
from ..._quadrature.chunks import power_of_two_below
from ..._quadrature.integrand import Draw, Level
from ..._quadrature.sorting import MOST_KEYS, Sorter
from .brownian import bridge_matrix
from .hierarchy import Contexts, Hierarchy
from .loop import Walk

_SORTS = 64  # on a path. A longer grid has short steps, and loses little by taking a few between two sorts.
_COORDINATES = 4  # the most between two sorts: the net spreads more of them less well
_SORT_CALLS = 1.5  # the work of a sort by one key, in Euler steps


def can_sort(hierarchy: Hierarchy, grid: int) -> bool:
    keyed = hierarchy.problem.d <= MOST_KEYS or hierarchy.setup.sort_axes is not None
    return keyed and not hierarchy.strides(grid) and hierarchy.steps(grid) > 0 and hierarchy.setup.bridge


class SortedPaths:
    def __init__(self, hierarchy: Hierarchy, grid: int) -> None:
        self._hierarchy, self._walker, problem = hierarchy, hierarchy.walker(grid), hierarchy.problem
        self._channels, size = hierarchy.scheme.channels, self._walker.grid.size
        self._span = span = power_of_two_below(min(size / _SORTS, _COORDINATES / self._channels))
        self._bridges = {
            steps: problem.cast(torch.from_numpy(bridge_matrix(np.ones(steps))[0]))
            for steps in {span, size % span} - {0}
        }
        axes = hierarchy.setup.sort_axes
        self._axes = None if axes is None else Linear(problem.cast(axes), False)
        # The strongest channel takes the net's best coordinate.
        self._order = torch.from_numpy(np.argsort(np.argsort(-np.array(hierarchy.strengths), kind="stable"))).to(
            problem.device
        )
        self._in_order = list(hierarchy.strengths) == sorted(hierarchy.strengths, reverse=True)
        sorts = -(-size // span)
        self.level = Level(
            dimension=max(1, problem.start_dimension),
            cost=0.5 + self._walker.work + _SORT_CALLS * sorts * (problem.d if axes is None else len(axes)),
            width=hierarchy.width(),
            buffered=span * self._channels,
            graph_bytes=hierarchy.kept_bytes(self._walker.work, sorts),
        )

    def _keys(self, y: Tensor) -> Tensor:
        return y.detach() if self._axes is None else self._axes.times(y.detach())

    def _increments(self, sorter: Sorter, first: int, y: Tensor) -> Tensor:
        grid = self._walker.grid
        steps = min(self._span, grid.size - first)
        normals = sorter.normals(self._keys(y), first * self._channels, (first + steps) * self._channels)
        if steps > 1:
            normals = self._bridges[steps] @ normals.view(steps, -1)
        normals = normals.view(steps, self._channels, *y.shape[1:])
        return (normals if self._in_order else normals[:, self._order]) * grid.roots[first : first + steps]

    def _advance(self, first: int, increments: Tensor, walks: list[Walk]) -> list[Walk]:
        noise = self._hierarchy.scheme.driving(self._walker.steps[first : first + len(increments)], increments)
        return [self._walker.advance(walks[0], first, noise)]

    def value(self, draw: Draw, contexts: Contexts) -> Tensor:
        hierarchy, sorter, size = self._hierarchy, draw.sorter, self._walker.grid.size
        assert sorter is not None
        y = hierarchy.scheme.dynamics.start(draw.head[: hierarchy.problem.start_dimension])
        walks = [self._walker.begin(part) for part in y.split(sorter.limit, 1)]
        graph_bytes = y.shape[1] * self._walker.work * hierarchy.traits.step_bytes
        advance = hierarchy.checkpointed(self._advance, graph_bytes, contexts)
        for first in range(0, size, self._span):
            y = torch.cat([walk.y for walk in walks], 1) if walks[1:] else walks[0].y
            parts = self._increments(sorter, first, y).split(sorter.limit, 2)
            walks = [advance(first, part, [walk])[0] for part, walk in zip(parts, walks, strict=True)]
        return torch.cat(list(map(self._walker.value, walks)))
