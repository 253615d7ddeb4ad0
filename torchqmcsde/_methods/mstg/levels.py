"""MSTG's levels, run together as one padded batch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.linear import with_outputs
from ..._model.probe import Traits
from ..._model.problem import Problem
from ..._quadrature.integrand import Draw, Level
from ..._quadrature.summary import Summary
from ..._quadrature.tally import Tally
from ..model_levels import ModelLevels
from . import branching, decay
from .frame import Frame
from .jumps import Jump, StickJumps, TextbookJumps

_SPLIT_STEPS = 8  # each split doubles a path's work, so later steps take the paper's weight


class _Tree(NamedTuple):
    """The branches of the paths still running."""

    y: Tensor  # (d, branches, paths, *batch)
    residual: Tensor  # the frozen part of the drift, on the step just taken
    weight: Tensor  # (branches, paths, *batch)


class JumpLevels(ModelLevels):
    """Level n corrects a path with a frozen drift for n changes of that drift, at uniform random times.

    Its value is g(X_T) times, for each change, a weight for the derivative along that change, over n!. Rows are
    sorted by level, so step i works on a prefix of them: one drift call a step, and none on padding.

    `setup` holds the frame's basis and rates. None gives the paper's estimator.
    """

    shallowest, deepest = 2, 12

    def __init__(self, problem: Problem, traits: Traits, setup: dict[str, Tensor] | None) -> None:
        super().__init__(problem, traits)
        self.frame = Frame(problem, **(setup or {}))
        self._jumps = (TextbookJumps if setup is None else StickJumps)(problem.d)
        self._splits = 0 if setup is None else _SPLIT_STEPS

    def level(self, index: int) -> Level:
        branches = 1 << min(index, self._splits)
        calls = branches * (1 + max(0, index - self._splits))
        return Level(
            dimension=self.problem.start_dimension + self._jumps.dimension(index),
            cost=2.25 * calls if index else 1.5,
            width=branches * max(self.problem.d, math.prod(self.outputs)),
            graph_bytes=3 * calls * self.traits.step_bytes,
        )

    def __call__(self, draws: Sequence[Draw]) -> list[Tensor]:
        origin = self.problem.x0
        if split := self.problem.start_dimension:
            origin = self.problem.start(torch.cat([draw.head[:split] for draw in draws], 1))
            draws = [draw._replace(head=draw.head[split:]) for draw in draws]
        ending = {draw.level: draw.head.shape[1] for draw in draws}
        values: list[Tensor] = []
        tree = None
        for step, jump in enumerate(self._jumps(draws)):
            before, rows = tree, jump.normals.shape[1]
            tree = self._advance(tree, origin, jump, step)
            if step in ending:
                rows -= ending[step]
                values.append(self._finish(tree, before, origin, step, rows))
                origin = origin[:, :rows] if split else origin
            tree = _Tree(tree.y[:, :, :rows], tree.residual[:, :, :rows], tree.weight[:, :rows])
        return values[::-1]

    def _states(self, origin: Tensor, y: Tensor) -> Tensor:
        """The states of all branches, as paths: `(d, branches * paths, *batch)`."""
        if origin.shape[1] > 1 and y.shape[1] > 1:
            origin = origin[:, None].expand(-1, y.shape[1], *origin.shape[1:]).flatten(1, 2)
        return self.frame.state(origin, y.flatten(1, 2))

    def _advance(self, tree: _Tree | None, origin: Tensor, jump: Jump, step: int) -> _Tree:
        frame, problem = self.frame, self.problem
        decay, gain, spread = frame.flow(jump.start, jump.gap)
        if tree is None:
            shape = (problem.d, jump.normals.shape[1], *self.batch)
            residual = frame.pull(problem.first_drift(origin.expand(shape)))[:, None]
            y = torch.addcmul(gain * residual, spread, jump.normals[:, None]).expand(shape[0], 1, *shape[1:])
            return _Tree(y, residual.expand_as(y), y.new_ones(()).expand(y.shape[1:]))
        t = frame.time(jump.start)
        y = tree.y
        t = t.expand(y.shape[1], *t.shape).flatten(0, 1)
        x = self._states(origin, y)
        residual = frame.pull(problem.drift(t, x)).expand_as(x).unflatten(1, y.shape[1:3])
        slope = spread.reciprocal()
        if decay is not None and frame.rates is not None:
            residual, slope = torch.addcmul(residual, frame.rates, y, value=-1), slope * decay
            y = decay * y
        branch = branching.pair if step <= self._splits else branching.single
        z, weight = branch((residual - tree.residual) * slope, jump)
        y = torch.addcmul(torch.addcmul(y, gain, residual)[:, None], spread[:, None], z)
        residual = residual[:, None].expand_as(y)
        return _Tree(y.flatten(1, 2), residual.flatten(1, 2), (weight * tree.weight).flatten(0, 1))

    def _finish(self, tree: _Tree, before: _Tree | None, origin: Tensor, level: int, first: int) -> Tensor:
        """The values of the paths from row `first` on, which have reached the horizon."""
        origin = origin[:, first:] if self.problem.start_dimension else origin
        value = self._payoff(origin, tree.y[:, :, first:])
        if before is None:
            return value[0]
        if level > self._splits:  # a lone weight has mean 0, so the payoff before the step is a free control
            value = value - self._payoff(origin, before.y[:, :, first:])
        return (value * with_outputs(tree.weight[:, first:], len(self.outputs))).sum(0) / math.factorial(level)

    def _payoff(self, origin: Tensor, y: Tensor) -> Tensor:
        value = self.problem.final_value(self.problem.t0 + self.problem.horizon, self._states(origin, y))
        assert value is not None
        return value.unflatten(0, y.shape[1:3])

    def summarize(self, tallies: Sequence[Tally], error: Tensor | None = None) -> Summary:
        return decay.assess(Summary(tallies, self.dtype), error)

    def diverges(self, tallies: Sequence[Tally]) -> bool:
        return decay.diverges(tallies)

    def decays_fast(self, tallies: Sequence[Tally]) -> bool:
        return decay.is_fast(tallies)

    def usable(self, tallies: Sequence[Tally]) -> int:
        return decay.usable(tallies)
