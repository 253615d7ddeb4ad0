"""The time loop."""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.compiled import varying
from ..._model.linear import with_outputs
from ..._model.payoffs import PathPayoff, RunningCost
from .grid import Grid, Step
from .schemes import Memory, Scheme


class Walk(NamedTuple):
    """Paths part of the way along a grid."""

    x: Tensor
    cost: Tensor | None = None
    seen: tuple[Tensor, ...] = ()  # the states at the observation times passed
    memory: Memory = ()


def _advance(scheme: Scheme, step: Step, x: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
    return scheme.advance(step, x, dw, memory)


class Walker:
    """Moves paths along one grid, and collects what the payoff needs."""

    def __init__(self, scheme: Scheme, grid: Grid, observing: bool) -> None:
        self.scheme, self.grid, self.problem = scheme, grid, scheme.dynamics.problem
        self._steps = grid.steps
        self._stops = Counter(grid.stops if observing else ())
        running = isinstance(self.problem.payoff, RunningCost)
        self._weights = grid.node_weights(trapezoid=scheme.order > 1) if running else ()

    def begin(self, x: Tensor) -> Walk:
        return Walk(x, None, (x,) * self._stops[0])

    def advance(self, walk: Walk, first: int, increments: Tensor) -> Walk:
        x, cost, seen, memory = walk
        for index, dw in enumerate(increments.unbind(), first):
            if self._weights:
                cost = self._accrue(cost, index, x)
            x, memory = self._step(self._steps[index], x, dw, memory)
            if index + 1 in self._stops:
                seen += (x,) * self._stops[index + 1]
        return Walk(x, cost, seen, memory)

    def _step(self, step: Step, x: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        compiler = self.problem.compiler
        if compiler is None or step.first:  # the first step has its own shortcuts
            return self.scheme.advance(step, x, dw, memory)
        return compiler(_advance, self.scheme, step, varying(x, 1), varying(dw, 1), memory)

    def _accrue(self, cost: Tensor | None, index: int, x: Tensor) -> Tensor:
        rate = self.problem.rate(self.grid.times[index], x)
        weight = with_outputs(self._weights[index], rate.ndim - self.problem.axes)
        return rate * weight if cost is None else torch.addcmul(cost, rate, weight)

    def value(self, walk: Walk) -> Tensor:
        """The payoff of finished paths: `(paths, *batch, *outputs)`."""
        (x, cost, seen, _), end = walk, self.grid.times[-1]
        if isinstance(self.problem.payoff, PathPayoff):
            return self.problem.path_value(end, list(seen))
        if len(self._weights) > self.grid.size:
            cost = self._accrue(cost, self.grid.size, x)
        final = self.problem.final_value(end, x)
        if final is None:
            assert cost is not None
            return self.problem.nan_unless_finite(cost, x)
        return final if cost is None else final + cost
