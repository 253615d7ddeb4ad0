"""The time loop. A step is the scheme's move, then walls, jumps and impulses, each shown to the payoff's observer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._check.compiled import varying
from ..._devices import running_sum
from ..._model.linear import Linear
from . import crossings  # noqa: F401  (it holds observers)
from .grid import Grid, Step
from .jumping import Impulses, JumpPart
from .observers import OBSERVERS, Observer, Running, RunningOnDates, Walk
from .reflection import Reflection
from .schemes import Memory, Scheme


def _advance(scheme: Scheme, step: Step, y: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
    return scheme.advance(step, y, dw, memory)


class Stepper:
    """Moves paths along one grid.

    Besides its Brownian increments, a step takes `extras` normals: for walls, for the observer, and for jumps. The
    jumps of two steps all come between them, which is Strang's splitting, and take the normals of both.
    """

    def __init__(
        self, scheme: Scheme, grid: Grid, jump_slots: int = 2, least_jumps: float = 0.0, observed: bool = True
    ) -> None:
        self.scheme, self.grid, model = scheme, grid, scheme.dynamics
        self.problem = problem = model.problem
        kinds = (kind for payoff, kind in OBSERVERS.items() if observed and isinstance(problem.payoff, payoff))
        kind = next(kinds, Observer)
        self.observer = (RunningOnDates if kind is Running and problem.dated else kind)(scheme, grid)
        self.reflection = Reflection(model) if problem.sde.reflect else None
        self._jumps = JumpPart(model, jump_slots, least_jumps) if problem.jumps else None
        self._impulses = Impulses(model, grid) if problem.impulses else None
        self._walls = self.reflection.normals if self.reflection else 0
        self.bridged = self._walls + self.observer.normals
        self.extras = self.bridged + (self._jumps.normals // 2 if self._jumps else 0)
        self.steps = scheme.prepared(grid)
        self.work = scheme.work(grid) + grid.size * (
            self.observer.calls + 3 * bool(self._walls) + 3 * bool(self._jumps)
        )

    def coarsened(self, extras: Tensor) -> Tensor:
        """For steps twice as long: the bridges' normals are merged, and the same jumps follow one another."""
        first, second, split = extras[::2], extras[1::2], self.bridged
        return torch.cat([(first[:, :split] + second[:, :split]) * 0.5**0.5, first[:, split:], second[:, split:]], 1)

    def begin(self, y: Tensor) -> Walk:
        return self._arrive(0, self.observer.begin(Walk(y)))

    def _arrive(self, node: int, walk: Walk) -> Walk:
        if self._impulses is not None and node in self._impulses.at:
            walk = self.observer.jumped(
                node, walk.y, walk._replace(y=self._impulses(node, walk.y), memory=()), walk.weight
            )
        return self.observer.arrived(node, walk)

    def jumps_after(self, index: int) -> bool:
        return self._jumps is not None and index % 2 == 0

    def advance(self, walk: Walk, first: int, noise: Tensor, extras: Tensor | None = None) -> Walk:
        for done, dw in enumerate(noise.unbind()):
            walk = self.diffuse(first + done, walk, dw, None if extras is None else extras[done])
            if self._jumps is not None and extras is not None:
                walk = self.jumped(first + done, walk, extras[done:])
        return walk

    def jumped(self, index: int, walk: Walk, extras: Tensor | None) -> Walk:
        """After any jumps that follow that step. `extras` are those from it on."""
        if extras is None or not self.jumps_after(index):
            return walk
        return self.jump(index + 1, walk, extras[:2, self.bridged :].flatten(0, 1))

    def diffuse(self, index: int, walk: Walk, dw: Tensor, normals: Tensor | None) -> Walk:
        return self.moved(index, walk, *self._step(self.steps[index], walk.y, dw, walk.memory), normals)

    def moved(self, index: int, walk: Walk, y: Tensor, memory: Memory, normals: Tensor | None) -> Walk:
        """After the scheme has taken the paths to `y`."""
        step, before = self.steps[index], walk.y
        if self.reflection is not None and normals is not None:
            y = self.reflection(step, before, y, normals[: self._walls])
        own = None if normals is None else normals[self._walls : self.bridged]
        walk = self.observer.stepped(index, step, before, Walk(y, walk.cost, walk.weight, walk.seen, memory), own)
        return walk if self.jumps_after(index) else self._arrive(index + 1, walk)

    def jump(self, node: int, walk: Walk, normals: Tensor) -> Walk:
        assert self._jumps is not None
        parts: Sequence[Tensor] = normals.split(self._jumps.normals)
        y, weight, length = walk.y, walk.weight, self.steps[node].dt.abs() * (2 / len(parts))
        for part in parts:
            y, ratio = self._jumps(self.grid.times[node], length, y, part)
            weight = weight if ratio is None else ratio if weight is None else weight * ratio
        return self._arrive(node, self.observer.jumped(node, walk.y, walk._replace(y=y, memory=()), weight))

    def _step(self, step: Step, y: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        compiler = self.problem.compiler
        if compiler is None or step.first or not self.scheme.compilable:  # the first step has its own shortcuts
            return self.scheme.advance(step, y, dw, memory)
        return compiler(_advance, self.scheme, step, varying(y, 1), varying(dw, 1), memory)

    def value(self, walk: Walk) -> Tensor:
        return self.observer.value(walk)


class StridingStepper(Stepper):
    """Takes one step over `stride` observation times, and fills those in by a Brownian bridge.

    Its grid has one step for each of those times, and it advances over all of them at once.
    """

    def __init__(self, scheme: Scheme, grid: Grid, stride: int) -> None:
        super().__init__(scheme, grid)
        self._stride, self._shares, fine = stride, [], self.steps
        self.steps = []
        for first in range(0, grid.size, stride):
            group = fine[first : first + stride]
            elapsed = running_sum(torch.stack([step.dt for step in group]), 0)
            self.steps.append(group[0]._replace(end=group[-1].end, dt=elapsed[-1]))
            shares = elapsed / elapsed[-1].where(elapsed[-1] != 0, 1)
            self._shares.append(
                shares.view(len(group), *(1,) * (self.problem.axes - shares.ndim + 1), *shares.shape[1:])
            )
        self.work = (scheme.calls + 1) * len(self.steps) + grid.size / 2

    def advance(self, walk: Walk, first: int, noise: Tensor, extras: Tensor | None = None) -> Walk:
        (y, _, _, seen, memory), model = walk, self.scheme.dynamics
        for step, shares, increments in zip(self.steps, self._shares, noise.split(self._stride), strict=True):
            path = running_sum(increments.transpose(0, 1), 1)
            before, (y, memory) = y, self._step(step, y, path[:, -1], memory)
            sigma = model.diffusion(step.middle, before.lerp(y, 0.5))
            if sigma.diagonal or sigma.tensor.ndim > 2:
                sigma = Linear(sigma.tensor.unsqueeze(-1 - self.problem.axes), sigma.diagonal)
            bridge = torch.addcmul(path[: model.m], shares, path[: model.m, -1:], value=-1)
            line = torch.addcmul(before[:, None], shares, (y - before)[:, None])
            seen += (sigma.add_to(line, model.correlate(bridge)).flatten(1, 2),)
        return Walk(y, None, None, seen, memory)
