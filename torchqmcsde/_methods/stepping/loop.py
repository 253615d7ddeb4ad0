"""The time loop."""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.compiled import varying
from ..._model.linear import Linear, with_outputs
from ..._model.payoffs import PathPayoff, RunningCost
from .grid import Grid, Step
from .schemes import Memory, Scheme


class Walk(NamedTuple):
    """Paths part of the way along a grid, in the scheme's coordinates."""

    y: Tensor
    cost: Tensor | None = None
    seen: tuple[Tensor, ...] = ()  # the states at the observation times passed, to be joined on the path axis
    memory: Memory = ()


def _advance(scheme: Scheme, step: Step, y: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
    return scheme.advance(step, y, dw, memory)


class Walker:
    """Moves paths along one grid, and collects what the payoff needs."""

    def __init__(self, scheme: Scheme, grid: Grid) -> None:
        self.scheme, self.grid, self.problem = scheme, grid, scheme.dynamics.problem
        self.steps, self.work = scheme.prepared(grid), scheme.work(grid)
        self._stops = Counter(grid.stops if isinstance(self.problem.payoff, PathPayoff) else ())
        running = isinstance(self.problem.payoff, RunningCost)
        self._weights = grid.node_weights(trapezoid=scheme.order > 1) if running else ()

    def begin(self, y: Tensor) -> Walk:
        return Walk(y, None, (y,) * self._stops[0])

    def advance(self, walk: Walk, first: int, noise: Tensor) -> Walk:
        y, cost, seen, memory = walk
        for index, dw in enumerate(noise.unbind(), first):
            if self._weights:
                cost = self._accrue(cost, index, y)
            y, memory = self._step(self.steps[index], y, dw, memory)
            if index + 1 in self._stops:
                seen += (y,) * self._stops[index + 1]
        return Walk(y, cost, seen, memory)

    def _step(self, step: Step, y: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        compiler = self.problem.compiler
        if compiler is None or step.first or not self.scheme.compilable:  # the first step has its own shortcuts
            return self.scheme.advance(step, y, dw, memory)
        return compiler(_advance, self.scheme, step, varying(y, 1), varying(dw, 1), memory)

    def _accrue(self, cost: Tensor | None, index: int, y: Tensor) -> Tensor:
        rate = self.problem.rate(self.grid.times[index], self.scheme.dynamics.state(y))
        weight = with_outputs(self._weights[index], rate.ndim - self.problem.axes)
        return rate * weight if cost is None else torch.addcmul(cost, rate, weight)

    def value(self, walk: Walk) -> Tensor:
        """The payoff of finished paths: `(paths, *batch, *outputs)`."""
        (y, cost, seen, _), end, model = walk, self.grid.times[-1], self.scheme.dynamics
        final: Tensor | None
        if isinstance(self.problem.payoff, PathPayoff):
            final = self.problem.path_value(end, model.state(torch.cat(seen, 1)))
        else:
            if len(self._weights) > self.grid.size:
                cost = self._accrue(cost, self.grid.size, y)
            final = self.problem.final_value(end, model.state(y))
        value = final if cost is None else cost if final is None else final + cost
        assert value is not None
        return self.problem.nan_unless_finite(value, y) if final is None or model.coordinates else value


class StridingWalker(Walker):
    """Takes one step over `stride` observation times, and fills those in by a Brownian bridge.

    Its grid has one step for each of those times, and it advances over all of them at once.
    """

    def __init__(self, scheme: Scheme, grid: Grid, stride: int) -> None:
        super().__init__(scheme, grid)
        self._stride, self._shares, fine = stride, [], self.steps
        self.steps = []
        for first in range(0, grid.size, stride):
            group = fine[first : first + stride]
            elapsed = torch.stack([step.dt for step in group]).cumsum(0)
            self.steps.append(group[0]._replace(end=group[-1].end, dt=elapsed[-1]))
            shares = elapsed / elapsed[-1].where(elapsed[-1] != 0, 1)
            self._shares.append(
                shares.view(len(group), *(1,) * (self.problem.axes - shares.ndim + 1), *shares.shape[1:])
            )
        self.work = (scheme.calls + 1) * len(self.steps) + grid.size / 2

    def advance(self, walk: Walk, first: int, noise: Tensor) -> Walk:
        (y, _, seen, memory), model = walk, self.scheme.dynamics
        for step, shares, increments in zip(self.steps, self._shares, noise.split(self._stride), strict=True):
            path = increments.transpose(0, 1).cumsum(1)
            before, (y, memory) = y, self._step(step, y, path[:, -1], memory)
            sigma = model.diffusion(step.t + step.dt / 2, before.lerp(y, 0.5))
            if sigma.diagonal or sigma.tensor.ndim > 2:
                sigma = Linear(sigma.tensor.unsqueeze(-1 - self.problem.axes), sigma.diagonal)
            bridge = torch.addcmul(path[: model.m], shares, path[: model.m, -1:], value=-1)
            line = torch.addcmul(before[:, None], shares, (y - before)[:, None])
            seen += (sigma.add_to(line, model.correlate(bridge)).flatten(1, 2),)
        return Walk(y, None, seen, memory)
