"""MSTG's levels, run together as one padded batch."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._devices import moved
from ..._model.compiled import varying
from ..._model.linear import with_outputs
from ..._model.payoffs import RunningCost
from ..._model.problem import Problem
from ..._quadrature.importance import rare_outputs
from ..._quadrature.integrand import Draw, Level
from ..._quadrature.summary import Summary
from ..._quadrature.tally import Tally
from ..model_levels import ModelLevels
from . import branching, decay
from .flow import Flow
from .frame import Frame
from .jumps import Jump, StickJumps, TextbookJumps, shortened, survival
from .setup import Reference

_SPLIT_STEPS = 8  # each split doubles a path's work, so later steps take the paper's weight
_MOST_PROMISING = 8  # levels. A series that needs more has tails too heavy for a pilot.
_FEW_ROWS = 16  # fewer are not worth a compiled call

_Reader = Callable[[Tensor, Tensor], Tensor]


class _Tree(NamedTuple):
    """The branches of the paths still running."""

    y: Tensor  # (d, branches, paths, *batch)
    residual: Tensor  # the frozen part of the drift, on the step just taken
    weight: Tensor  # (branches, paths, *batch)

    def rows(self, which: slice) -> "_Tree":
        return _Tree(self.y[:, :, which], self.residual[:, :, which], self.weight[:, which])


class MSTGLevels(ModelLevels[Reference]):
    """Level n corrects a path with a frozen drift for n changes of that drift, at uniform random times.

    Its value is g(X_T) times, for each change, a weight for the derivative along that change, over n!. Rows are
    sorted by level, so step i works on a prefix of them: one drift call a step, and none on padding.

    A running cost is read once, at a uniform time within the last step, and weighted by that step's length.

    A `setup` of None gives the paper's estimator.
    """

    shallowest, deepest = 2, 12

    def __init__(self, problem: Problem, setup: Reference | None) -> None:
        super().__init__(problem, setup or Reference())
        self.frame = Frame(problem, self.setup)
        self._splits = 0 if setup is None else _SPLIT_STEPS
        self._running = isinstance(problem.payoff, RunningCost)
        self._forgetting = forgetting = self.frame.forgetting
        self._jumps = TextbookJumps(problem.d) if setup is None else StickJumps(problem.d, forgetting, self._running)

    def for_problem(self, problem: Problem) -> "MSTGLevels":
        return MSTGLevels(problem, self.setup)

    def level(self, index: int) -> Level:
        branches = 1 << min(index, self._splits)
        calls = branches * (1 + max(0, index - self._splits))
        return Level(
            dimension=self.problem.start_dimension + self._jumps.dimension(index) + self._running,
            cost=(2.25 * calls if index else 1.5) * (1 + self._running + (self.frame.timed is not None) / 2),
            width=max(branches * max(self.problem.d, math.prod(self.outputs)), self.frame.flow_width),
            graph_bytes=3 * (1 + self._running) * calls * self.problem.traits.step_bytes,
        )

    def __call__(self, draws: Sequence[Draw]) -> list[Tensor]:
        origin = self.problem.x0
        if split := self.problem.start_dimension:
            origin = self.problem.start(torch.cat([draw.head[:split] for draw in draws], 1))
            draws = [draw._replace(head=draw.head[split:]) for draw in draws]
        ending, readings = {draw.level: draw.head.shape[1] for draw in draws}, {}
        if self._running:  # its time takes the second coordinate
            readings = {draw.level: survival(draw.head[1]) for draw in draws}
            draws = [draw._replace(head=torch.cat([draw.head[:1], draw.head[2:]])) for draw in draws]
        values: list[Tensor] = []
        tree = None
        for step, jump in enumerate(self._jumps(draws)):
            before, rows = tree, jump.normals.shape[1]
            pull, tree = self._step(before, origin, jump, step <= self._splits)
            if step in ending:
                rows -= ending[step]
                done = slice(rows, None)
                before, start = before and before.rows(done), origin[:, done] if split else origin
                value = self._weighted(self._payoff, tree.rows(done), before, start, step)
                if self._running:
                    pull = pull[:, :, done] if pull.shape[2] > 1 else pull
                    value = value + self._running_cost(before, pull, jump.rows(done), readings[step], start, step)
                values.append(value)
                origin = origin[:, :rows] if split else origin
            tree = tree.rows(slice(rows))
        return values[::-1]

    def _states(self, origin: Tensor, y: Tensor) -> Tensor:
        """The states of all branches, as paths: `(d, branches * paths, *batch)`."""
        if origin.shape[1] > 1 and y.shape[1] > 1:
            origin = origin[:, None].expand(-1, y.shape[1], *origin.shape[1:]).flatten(1, 2)
        return self.frame.state(origin, y.flatten(1, 2))

    def _read(self, function: Callable[[Tensor, Tensor], Tensor], s: Tensor, origin: Tensor, y: Tensor) -> Tensor:
        """A function of time and state, on all branches at once."""
        t = self.frame.time(s)
        return function(t.expand(y.shape[1], y.shape[2], *t.shape[1:]).flatten(0, 1), self._states(origin, y))

    def _step(self, tree: _Tree | None, origin: Tensor, jump: Jump, split: bool) -> tuple[Tensor, _Tree]:
        # The flow stays outside compiled code, where expm1 loses its digits for a short gap.
        compiler, flow = self.problem.compiler, self.frame.flow(jump.start, jump.gap)
        if compiler is None or tree is None or jump.normals.shape[1] < _FEW_ROWS:
            return _step(self, tree, origin, jump, flow, split)
        tree = _Tree(varying(tree.y, 1, 2), varying(tree.residual, 1, 2), varying(tree.weight, 0, 1))
        return compiler(_step, self, tree, varying(origin, 1), jump.varying(), flow.varying(), split)

    def _pull(self, tree: _Tree | None, origin: Tensor, jump: Jump) -> Tensor:
        """The drift at the start of a step, `(d, branches, paths or 1, *batch)`."""
        problem = self.problem
        if tree is None:
            shape = (problem.d, jump.normals.shape[1], *self.batch)
            return self.frame.pull(problem.first_drift(problem.t0, origin.expand(shape)))[:, None]
        pull = self.frame.pull(self._read(problem.drift, jump.start, origin, tree.y))
        return pull.expand(-1, tree.y.shape[1] * tree.y.shape[2], *self.batch).unflatten(1, tree.y.shape[1:3])

    def _advance(self, tree: _Tree | None, pull: Tensor, jump: Jump, flow: Flow, split: bool) -> _Tree:
        residual = flow.paced(pull)
        if tree is None:
            y = flow.moved(flow.gain * residual, jump.normals[:, None])
            y = y.expand(self.problem.d, 1, jump.normals.shape[1], *self.batch)
            return _Tree(
                y,
                residual.expand_as(y),
                (y.new_ones(()) if jump.importance is None else jump.importance).expand(y.shape[1:]),
            )
        y = tree.y
        if flow.decay is not None and self.frame.rates is not None:
            residual, y = torch.addcmul(residual, self.frame.rates, y, value=-1), flow.decay * y
        branch = branching.pair if split else branching.single
        z, weight = branch(flow.direction(residual - tree.residual), jump)
        weight = weight if jump.importance is None else weight * jump.importance
        y = flow.moved(torch.addcmul(y, flow.gain, residual)[:, None], z)
        residual = residual[:, None].expand_as(y)
        return _Tree(y.flatten(1, 2), residual.flatten(1, 2), (weight * tree.weight).flatten(0, 1))

    def _weighted(self, read: _Reader, tree: _Tree, before: _Tree | None, origin: Tensor, level: int) -> Tensor:
        """The level's value, from what `read` gives on each branch of the finished paths."""
        value = read(origin, tree.y).unflatten(0, tree.y.shape[1:3])
        if before is None:
            return value[0]
        if level > self._splits:  # a lone weight has mean 0, so the value before the step is a free control
            value = value - read(origin, before.y).unflatten(0, before.y.shape[1:3])
        return (value * with_outputs(tree.weight, len(self.outputs))).sum(0) / math.factorial(level)

    def _payoff(self, origin: Tensor, y: Tensor) -> Tensor:
        compiler = self.problem.compiler
        if compiler is None or y.shape[2] < _FEW_ROWS:
            return _payoff(self, origin, y)
        return compiler(_payoff, self, varying(origin, 1), varying(y, 1, 2))

    def _running_cost(
        self, before: _Tree | None, pull: Tensor, jump: Jump, share: Tensor, origin: Tensor, level: int
    ) -> Tensor:
        length = jump.gap * self.problem.horizon.abs()
        if level and self._forgetting is not None:
            share, slope = shortened(share, self._forgetting * jump.gap)
            length = length * slope
        gap = (jump.gap * share).clamp(min=torch.finfo(self.dtype).eps)
        tree = self._advance(before, pull, jump, self.frame.flow(jump.start, gap), level <= self._splits)
        rate = self._weighted(partial(self._read, self.problem.rate, jump.start + gap), tree, before, origin, level)
        return rate * with_outputs(length, len(self.outputs))

    def resolution(self, tallies: Sequence[Tally]) -> Tensor | float:
        """Of the noise's table, where the tallies are. The host reads it once."""
        if isinstance(found := self.frame.resolution, Tensor):
            self.frame.resolution = found = moved(found, tallies[0].sums.device, tallies[0].sums.dtype)
        return found

    def summarize(self, tallies: Sequence[Tally], error: Tensor | None = None) -> Summary:
        return decay.assess(Summary(tallies, self.dtype, resolution=self.resolution(tallies)), error)

    def describe(self, levels: int) -> tuple[list[str], list[str]]:
        exact = "" if self.frame.rates is None else " The drift's linear part is integrated exactly."
        return [f"{levels} levels"], [f"The noise is additive, so random grids leave no bias from a time step.{exact}"]

    def diverges(self, tallies: Sequence[Tally]) -> bool:
        return decay.diverges(tallies)

    def promising(self, tallies: Sequence[Tally]) -> bool:
        """The later levels of a rare payoff have too few paths to show their size."""
        rare = rare_outputs(tallies[0]) & (tallies[0].span > 0)
        return (
            decay.is_fast(tallies)
            and len(tallies) <= _MOST_PROMISING
            and not rare.any()
            and bool(tallies[0].span.any())
        )

    def usable(self, tallies: Sequence[Tally]) -> int:
        return decay.usable(tallies)


def _step(
    levels: MSTGLevels, tree: _Tree | None, origin: Tensor, jump: Jump, flow: Flow, split: bool
) -> tuple[Tensor, _Tree]:
    pull = levels._pull(tree, origin, jump)
    return pull, levels._advance(tree, pull, jump, flow, split)


def _payoff(levels: MSTGLevels, origin: Tensor, y: Tensor) -> Tensor:
    problem, x = levels.problem, levels._states(origin, y)
    value = problem.final_value(problem.t0 + problem.horizon, x)
    return problem.nan_unless_finite(x.new_zeros(*x.shape[1:], *levels.outputs), x) if value is None else value
