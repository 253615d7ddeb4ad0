"""What a payoff collects along a path."""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.linear import with_outputs
from ..._model.payoffs import PathPayoff, RunningCost
from .grid import Grid, Step
from .schemes import Memory, Scheme

OBSERVERS: dict[type, type["Observer"]] = {}  # by the class of payoff that each serves


class Walk(NamedTuple):
    """Paths part of the way along a grid, in the scheme's coordinates."""

    y: Tensor
    cost: Tensor | None = None  # the payoff so far
    weight: Tensor | None = None  # of all that is still to come
    seen: tuple[Tensor, ...] = ()  # the observer's own record, with the paths on axis 1
    memory: Memory = ()


class Observer:
    """For a payoff of the final state. A subclass watches more."""

    normals = 0  # that it takes for each step
    calls = 0.0  # its work for each step, in Euler steps

    def __init_subclass__(cls, payoff: type | None = None) -> None:
        if payoff is not None:
            OBSERVERS[payoff] = cls

    def __init__(self, scheme: Scheme, grid: Grid) -> None:
        self.grid, self.dynamics, self.problem = grid, scheme.dynamics, scheme.dynamics.problem

    def begin(self, walk: Walk) -> Walk:
        return walk

    def stepped(self, index: int, step: Step, before: Tensor, walk: Walk, normals: Tensor | None) -> Walk:
        """After a step of the diffusion, from the state `before`."""
        return walk

    def jumped(self, node: int, before: Tensor, walk: Walk, weight: Tensor | None) -> Walk:
        """After a jump or an impulse at that time of the grid, which changes the walk's weight to `weight`."""
        return walk._replace(weight=weight)

    def arrived(self, node: int, walk: Walk) -> Walk:
        """After all that happens at that time."""
        return walk

    def keys(self, walk: Walk) -> Tensor:
        """All that the payoff's future depends on, to sort paths by."""
        return walk.y

    def final(self, walk: Walk) -> Tensor | None:
        return self.problem.final_value(self.grid.times[-1], self.dynamics.state(walk.y))

    def add(self, walk: Walk, value: Tensor, weight: Tensor) -> Walk:
        weight = with_outputs(weight if walk.weight is None else weight * walk.weight, value.ndim - self.problem.axes)
        return walk._replace(cost=value * weight if walk.cost is None else torch.addcmul(walk.cost, value, weight))

    def value(self, walk: Walk) -> Tensor:
        """The payoff of finished paths: `(paths, *batch, *outputs)`."""
        final = self.final(walk)
        if final is not None and walk.weight is not None:
            final = final * with_outputs(walk.weight, final.ndim - self.problem.axes)
        value = final if walk.cost is None else walk.cost if final is None else final + walk.cost
        assert value is not None
        return self.problem.nan_unless_finite(value, walk.y) if final is None or self.dynamics.coordinates else value


class Dates(Observer, payoff=PathPayoff):
    """Its record holds the states at the times passed, to be joined on the path axis."""

    def __init__(self, scheme: Scheme, grid: Grid) -> None:
        super().__init__(scheme, grid)
        self._stops = Counter(grid.stops)

    def arrived(self, node: int, walk: Walk) -> Walk:
        return walk._replace(seen=walk.seen + (walk.y,) * self._stops[node]) if node in self._stops else walk

    def final(self, walk: Walk) -> Tensor:
        return self.problem.path_value(self.grid.times[-1], self.dynamics.state(torch.cat(walk.seen, 1)))


class Running(Observer, payoff=RunningCost):
    """A running cost, by the trapezoid rule, or at each step's start for a scheme of order 1."""

    def __init__(self, scheme: Scheme, grid: Grid) -> None:
        super().__init__(scheme, grid)
        self._trapezoid = scheme.order > 1
        self._weights = grid.node_weights(self._trapezoid)

    def _accrued(self, walk: Walk, node: int, y: Tensor, weight: Tensor) -> Walk:
        return self.add(walk, self.problem.rate(self.grid.times[node], self.dynamics.state(y)), weight)

    def arrived(self, node: int, walk: Walk) -> Walk:
        if node == len(self._weights):
            return walk
        t = self.grid.times[node] if self._trapezoid else self.grid.steps[node].t  # on the step's side of a break
        return self.add(walk, self.problem.rate(t, self.dynamics.state(walk.y)), self._weights[node])

    def jumped(self, node: int, before: Tensor, walk: Walk, weight: Tensor | None) -> Walk:
        """The half step that led here belongs to the state before the jump."""
        if not (node and self._trapezoid):
            return walk._replace(weight=weight)
        half = self.grid.steps[node - 1].dt.abs() / 2
        return self._accrued(self._accrued(walk, node, before, half)._replace(weight=weight), node, walk.y, -half)


class RunningOnDates(Running, Dates):
    def arrived(self, node: int, walk: Walk) -> Walk:
        return Dates.arrived(self, node, Running.arrived(self, node, walk))
