"""Paths on nested grids as one padded batch. With few paths, or on a GPU, the calls to torch take the time."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .grid import Step
from .loop import Stepper
from .observers import Walk


class Batch(NamedTuple):
    """Some paths on one grid, with all their noise."""

    stepper: Stepper
    start: Tensor
    noise: Tensor
    extras: Tensor | None


def _for_each_path(parts: Sequence[Tensor], rows: Sequence[int], axes: int) -> Tensor:
    """Tensors whose last `axes` axes broadcast to `(paths, *batch)`, side by side on the path axis."""
    padded = [part[(None,) * (axes - part.ndim)] for part in parts]
    expanded = [
        part.expand(*part.shape[:-axes], count, *part.shape[part.ndim - axes + 1 :])
        for part, count in zip(padded, rows, strict=True)
    ]
    return torch.cat(expanded, -axes)


def _joined(steps: Sequence[Step], rows: Sequence[int], axes: int) -> Step:
    t, end, dt = (_for_each_path(column, rows, axes) for column in zip(*(step[:3] for step in steps), strict=True))
    flow = None if steps[0].flow is None else _for_each_path([step.flow for step in steps], rows, axes)
    return Step(t, end, dt, first=False, joined=False, flow=flow)


def walk_together(batches: Sequence[Batch]) -> list[Walk]:
    """A coarser grid takes its step along with the first of the finest grid's steps that it spans."""
    walks, finest = [each.stepper.begin(each.start) for each in batches], max(len(each.noise) for each in batches)
    scheme, axes = batches[0].stepper.scheme, batches[0].stepper.problem.axes
    for tick in range(finest):
        due = {
            at: tick * len(each.noise) // finest
            for at, each in enumerate(batches)
            if tick * len(each.noise) % finest == 0
        }
        steps, ys, dws = zip(
            *((batches[at].stepper.steps[i], walks[at].y, batches[at].noise[i]) for at, i in due.items()), strict=True
        )
        if len(due) == 1:
            moved: Sequence[Tensor] = [scheme.move(steps[0], ys[0], dws[0])]
        else:
            rows = [y.shape[1] for y in ys]
            moved = scheme.move(_joined(steps, rows, axes), torch.cat(ys, 1), torch.cat(dws, 1)).split(rows, 1)
        for (at, index), y in zip(due.items(), moved, strict=True):
            stepper, extras = batches[at].stepper, batches[at].extras
            walk = stepper.moved(index, walks[at], y, (), None if extras is None else extras[index])
            walks[at] = stepper.jumped(index, walk, None if extras is None else extras[index:])
    return walks
