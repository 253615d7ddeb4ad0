"""Paths on one grid that are sorted every few steps."""

import numpy as np
import torch
from torch import Tensor

from ..._devices import moved, product
from ..._engine.chunks import power_of_two_below
from ..._engine.integrand import Draw, Level
from ..._engine.sorting import MOST_KEYS, Sorter
from ..._model.linear import Linear
from ..._model.payoffs import FirstExit
from .brownian import bridge_matrix
from .hierarchy import Contexts, Hierarchy
from .observers import Walk

_SORTS = 64  # on a path. A longer grid has short steps, and loses little by taking a few between two sorts.
_COORDINATES = 4  # the most between two sorts: the net spreads more of them less well
_FEWEST = 32  # paths in a replicate, below which the calls to torch take the time
_SORT_CALLS = 1.5  # the work of a sort by one key, in Euler steps


def can_sort(hierarchy: Hierarchy, grid: int) -> bool:
    problem = hierarchy.problem
    keyed = problem.d <= MOST_KEYS or hierarchy.setup.sort_axes is not None or isinstance(problem.payoff, FirstExit)
    return keyed and not hierarchy.strides(grid) and hierarchy.steps(grid) > 0 and hierarchy.setup.bridge


class SortedPaths:
    """Paths that may exit are also resampled by their weights at each sort: sequential QMC (Gerber and Chopin).

    Jumps get a sort of their own, since the net spreads the choice to jump well only as its first coordinate.
    """

    def __init__(self, hierarchy: Hierarchy, grid: int) -> None:
        self._hierarchy, self._stepper, problem = hierarchy, hierarchy.stepper(grid), hierarchy.problem
        stepper, size = self._stepper, self._stepper.grid.size
        self._channels, self._exits = hierarchy.scheme.channels, isinstance(problem.payoff, FirstExit)
        self._width, self._jump_width = self._channels + stepper.bridged, 2 * (stepper.extras - stepper.bridged)
        self._turns = self._exits and problem.d > 1
        span = power_of_two_below(min(size / _SORTS, _COORDINATES / self._width))
        self._span = span = 1 if self._exits or problem.jumps else span
        self._bridges = {
            steps: problem.cast(torch.from_numpy(bridge_matrix(np.ones(steps))[0]))
            for steps in {span, size % span} - {0}
        }
        axes = None if self._exits else hierarchy.setup.sort_axes
        self._axes = None if axes is None else Linear(problem.cast(axes), False)
        # The strongest channel takes the net's best coordinate.
        order = np.argsort(np.argsort(-np.array(hierarchy.strengths), kind="stable"))
        self._order = None if (np.diff(order) > 0).all() else moved(torch.from_numpy(order), problem.device)
        sorts = -(-size // span) + size // 2 * bool(problem.jumps)
        ends = np.cumsum([length for length, count in stepper.grid.lengths for _ in range(count)])
        marks = np.searchsorted(ends, np.array(hierarchy.setup.thinning) - 1e-9) + 1
        self._thinning = set((np.maximum.accumulate(marks - np.arange(len(marks))) + np.arange(len(marks))).tolist())
        share = np.mean(0.5 ** np.cumsum([step in self._thinning for step in range(size)]))
        self.level = Level(
            dimension=max(1, problem.start_dimension),
            cost=0.5 + share * (stepper.work + _SORT_CALLS * sorts * (1 if self._turns else min(problem.d, MOST_KEYS))),
            width=hierarchy.width(),
            buffered=max(span * self._width, self._jump_width),
            graph_bytes=hierarchy.kept_bytes(stepper.work, sorts),
        )

    def _keys(self, walk: Walk) -> Tensor:
        keys = self._stepper.observer.keys(walk).detach()
        if self._axes is not None:
            keys = torch.cat([self._axes.times(keys[: len(walk.y)]), keys[len(walk.y) :]])
        return keys[:MOST_KEYS]

    def _resampled(self, sorter: Sorter, walk: Walk, halvings: int) -> Walk:
        """The payoff so far stays in its place, since only its sum counts. After a halving it is set aside."""
        assert walk.weight is not None
        copies = (walk.weight / sorter.mean(walk.weight)).detach().nan_to_num(1)
        ancestors = sorter.ancestors(self._keys(walk), copies, halvings)
        y, *seen = (each.gather(1, ancestors.expand(len(each), *ancestors.shape)) for each in (walk.y, *walk.seen))
        weight = walk.weight.gather(0, ancestors) / copies.gather(0, ancestors)
        return Walk(y, None if halvings else walk.cost, weight, tuple(seen))

    def _diffuse(self, first: int, normals: Tensor, walks: list[Walk]) -> list[Walk]:
        (walk,), stepper, steps = walks, self._stepper, len(normals) // self._width
        normals, extras = normals.split([steps * self._channels, steps * stepper.bridged])
        if steps > 1:
            normals = product(self._bridges[steps], normals.reshape(steps, -1))
        normals = normals.reshape(steps, self._channels, *walk.y.shape[1:])
        if self._turns:
            normals = _turned(normals, walk.seen[1])
        elif self._order is not None:
            normals = normals[:, self._order]
        noise = stepper.scheme.driving(
            stepper.steps[first : first + steps], normals * stepper.grid.roots[first:][:steps]
        )
        for done, dw in enumerate(noise.unbind()):
            walk = stepper.diffuse(first + done, walk, dw, extras[done::steps] if len(extras) else None)
        return [walk]

    def _jump(self, first: int, normals: Tensor, walks: list[Walk]) -> list[Walk]:
        return [self._stepper.jump(first + 1, walks[0], normals)]

    def value(self, draw: Draw, contexts: Contexts) -> Tensor:
        hierarchy, stepper, sorter = self._hierarchy, self._stepper, draw.sorter
        assert sorter is not None
        y, limit = hierarchy.scheme.dynamics.start(draw.head[: hierarchy.problem.start_dimension]), sorter.limit
        walks, graph_bytes = list(map(stepper.begin, y.split(limit, 1))), y.shape[1] * stepper.work
        diffuse, jump = (
            hierarchy.checkpointed(move, graph_bytes * hierarchy.problem.traits.step_bytes, contexts)
            for move in (self._diffuse, self._jump)
        )
        paths, earned = y.shape[1], list[Tensor]()
        for first in range(0, stepper.grid.size, self._span):
            moves = [(diffuse, min(self._span, stepper.grid.size - first) * self._width)]
            for move, count in moves + [(jump, self._jump_width)] * stepper.jumps_after(first):
                whole = _joined(walks, with_record=not hierarchy.observations)
                if self._exits:
                    halvings = int(move is diffuse and first in self._thinning and sorter.count > _FEWEST)
                    earned += [whole.cost] if halvings and whole.cost is not None else []
                    walks = _split(whole := self._resampled(sorter, whole, halvings), limit)
                keys = self._keys(whole)
                normals = sorter.normals(keys, count, in_order=self._exits and len(keys) == 1).split(limit, 1)
                walks = [move(first, part, [walk])[0] for part, walk in zip(normals, walks, strict=True)]
        values = torch.cat(list(map(stepper.value, walks)))
        for cost in reversed(earned):
            values = cost + values.repeat_interleave(len(cost) // len(values), 0)
        return values if len(values) == paths else values.repeat_interleave(paths // len(values), 0)


def _turned(normals: Tensor, normal: Tensor) -> Tensor:
    """Reflected, so that the first channel, which the net spreads best, moves each path toward its wall."""
    mirror = torch.cat(
        [normal[:1] - 1, normal[1:], normal.new_zeros(normals.shape[1] - len(normal), *normal.shape[1:])]
    )
    along = (normals * mirror).sum(1, True) / mirror.square().sum(0).clamp(min=1e-20)
    return torch.addcmul(normals, mirror, along * (mirror.square().sum(0) > 1e-20), value=-2)


def _joined(walks: list[Walk], with_record: bool) -> Walk:
    if len(walks) == 1:
        return walks[0]
    ys, costs, weights, records, _ = zip(*walks, strict=True)
    cost, weight = (None if any(part is None for part in parts) else torch.cat(parts) for parts in (costs, weights))
    return Walk(
        torch.cat(ys, 1),
        cost,
        weight,
        tuple(torch.cat(parts, 1) for parts in zip(*records, strict=True) if with_record),
    )


def _part(walk: Walk, rows: slice) -> Walk:
    cost, weight = (None if each is None else each[rows] for each in (walk.cost, walk.weight))
    return Walk(walk.y[:, rows], cost, weight, tuple(each[:, rows] for each in walk.seen))


def _split(walk: Walk, limit: int) -> list[Walk]:
    return [_part(walk, slice(first, first + limit)) for first in range(0, walk.y.shape[1], limit)]
