"""MSTG's levels, run together as one padded batch."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._check.problem import Problem
from ..._devices import moved
from ..._engine.integrand import Draw, Level
from ..._engine.running_sums import RunningSums
from ..._judge.summary import Summary
from ..._model.linear import with_outputs
from ..._plan.importance import rare_outputs
from ..model_levels import ModelLevels
from . import branching, decay
from .flow import Flow
from .frame import Frame
from .random_grid import ExponentialGaps, StickBreaking, Update, shortened, survival
from .setup import Reference

_SPLIT_STEPS = 8  # each split doubles a path's work, so later steps take the paper's weight
_MOST_PROMISING = 8  # levels. A series that needs more has tails too heavy for a pilot.

_Reader = Callable[[Tensor, Tensor], Tensor]


class _Branches(NamedTuple):
    """The branches of the paths still running."""

    y: Tensor  # (d, branches, paths, *batch)
    residual: Tensor  # the frozen part of the drift, on the step just taken
    weight: Tensor  # (branches, paths, *batch)

    def rows(self, which: slice) -> "_Branches":
        return _Branches(self.y[:, :, which], self.residual[:, :, which], self.weight[:, which])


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
        self._running = problem.parts.accrues
        self._forgetting = forgetting = self.frame.forgetting
        self._grid = (
            ExponentialGaps(problem.d) if setup is None else StickBreaking(problem.d, forgetting, self._running)
        )

    def for_problem(self, problem: Problem) -> "MSTGLevels":
        return MSTGLevels(problem, self.setup)

    def level(self, index: int) -> Level:
        count = 1 << min(index, self._splits)
        calls = count * (1 + max(0, index - self._splits))
        return Level(
            dimension=self.problem.start_dimension + self._grid.dimension(index) + self._running,
            cost=(2.25 * calls if index else 1.5) * (1 + self._running + (self.frame.timed is not None) / 2),
            width=max(count * max(self.problem.d, math.prod(self.outputs)), self.frame.flow_width),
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
        branches = None
        for step, update in enumerate(self._grid(draws)):
            before, rows = branches, update.normals.shape[1]
            pull, branches = self._step(before, origin, update, step <= self._splits)
            if step in ending:
                rows -= ending[step]
                done = slice(rows, None)
                before, start = before and before.rows(done), origin[:, done] if split else origin
                value = self._weighted(self._payoff, branches.rows(done), before, start, step)
                if self._running:
                    pull = pull[:, :, done] if pull.shape[2] > 1 else pull
                    value = value + self._running_cost(before, pull, update.rows(done), readings[step], start, step)
                values.append(value)
                origin = origin[:, :rows] if split else origin
            branches = branches.rows(slice(rows))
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

    def _step(
        self, branches: _Branches | None, origin: Tensor, update: Update, split: bool
    ) -> tuple[Tensor, _Branches]:
        pull = self._pull(branches, origin, update)
        return pull, self._advance(branches, pull, update, self.frame.flow(update.start, update.gap), split)

    def _pull(self, branches: _Branches | None, origin: Tensor, update: Update) -> Tensor:
        """The drift at the start of a step, `(d, branches, paths or 1, *batch)`."""
        problem = self.problem
        if branches is None:
            shape = (problem.d, update.normals.shape[1], *self.batch)
            return self.frame.pull(problem.first_drift(problem.t0, origin.expand(shape)))[:, None]
        pull = self.frame.pull(self._read(problem.drift, update.start, origin, branches.y))
        return pull.expand(-1, branches.y.shape[1] * branches.y.shape[2], *self.batch).unflatten(
            1, branches.y.shape[1:3]
        )

    def _advance(self, branches: _Branches | None, pull: Tensor, update: Update, flow: Flow, split: bool) -> _Branches:
        residual = flow.paced(pull)
        if branches is None:
            y = flow.moved(flow.gain * residual, update.normals[:, None])
            y = y.expand(self.problem.d, 1, update.normals.shape[1], *self.batch)
            return _Branches(
                y,
                residual.expand_as(y),
                (y.new_ones(()) if update.importance is None else update.importance).expand(y.shape[1:]),
            )
        y = branches.y
        if flow.decay is not None and self.frame.rates is not None:
            residual, y = residual - self.frame.rates * y, flow.decay * y
        branch = branching.pair if split else branching.single
        z, weight = branch(flow.direction(residual - branches.residual), update)
        weight = weight if update.importance is None else weight * update.importance
        y = flow.moved((y + flow.gain * residual)[:, None], z)
        residual = residual[:, None].expand_as(y)
        return _Branches(y.flatten(1, 2), residual.flatten(1, 2), (weight * branches.weight).flatten(0, 1))

    def _weighted(
        self, read: _Reader, branches: _Branches, before: _Branches | None, origin: Tensor, level: int
    ) -> Tensor:
        """The level's value, from what `read` gives on each branch of the finished paths."""
        value = read(origin, branches.y).unflatten(0, branches.y.shape[1:3])
        if before is None:
            return value[0]
        if level > self._splits:  # a lone weight has mean 0, so the value before the step is a free control
            value = value - read(origin, before.y).unflatten(0, before.y.shape[1:3])
        return (value * with_outputs(branches.weight, len(self.outputs))).sum(0) / math.factorial(level)

    def _payoff(self, origin: Tensor, y: Tensor) -> Tensor:
        problem, x = self.problem, self._states(origin, y)
        value = problem.final_value(problem.t0 + problem.horizon, x)
        return problem.nan_unless_finite(x.new_zeros(*x.shape[1:], *self.outputs), x) if value is None else value

    def _running_cost(
        self, before: _Branches | None, pull: Tensor, update: Update, share: Tensor, origin: Tensor, level: int
    ) -> Tensor:
        length = update.gap * self.problem.horizon.abs()
        if level and self._forgetting is not None:
            share, slope = shortened(share, self._forgetting * update.gap)
            length = length * slope
        gap = (update.gap * share).clamp(min=torch.finfo(self.dtype).eps)
        branches = self._advance(before, pull, update, self.frame.flow(update.start, gap), level <= self._splits)
        rate = self._weighted(
            partial(self._read, self.problem.rate, update.start + gap), branches, before, origin, level
        )
        return rate * with_outputs(length, len(self.outputs))

    def resolution(self, sums: Sequence[RunningSums]) -> Tensor | float:
        """Of the noise's table, where the sums are. The host reads it once."""
        if isinstance(found := self.frame.resolution, Tensor):
            self.frame.resolution = found = moved(found, sums[0].totals.device, sums[0].totals.dtype)
        return found

    def summarize(self, sums: Sequence[RunningSums], error: Tensor | None = None) -> Summary:
        return decay.assess(Summary(sums, self.dtype, resolution=self.resolution(sums)), error)

    def describe(self, levels: int) -> tuple[list[str], list[str]]:
        exact = "" if self.frame.rates is None else " The drift's linear part is integrated exactly."
        return [f"{levels} levels"], [f"The noise is additive, so random grids leave no bias from a time step.{exact}"]

    def diverges(self, sums: Sequence[RunningSums]) -> bool:
        return decay.diverges(sums)

    def promising(self, sums: Sequence[RunningSums]) -> bool:
        """The later levels of a rare payoff have too few paths to show their size."""
        rare = rare_outputs(sums[0]) & (sums[0].span > 0)
        return decay.is_fast(sums) and len(sums) <= _MOST_PROMISING and not rare.any() and bool(sums[0].span.any())

    def usable(self, sums: Sequence[RunningSums]) -> int:
        return decay.usable(sums)
