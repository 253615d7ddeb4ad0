"""Time stepping as a sum of levels: one grid, then the corrections from halving its steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..._model.payoffs import PathPayoff
from ..._model.probe import Traits
from ..._model.problem import Problem
from ..._quadrature.integrand import Draw, Level
from ..._quadrature.ladder import Ladder
from ..._quadrature.summary import Summary
from ..._quadrature.tally import Tally
from .brownian import Brownian
from .dynamics import Dynamics
from .grid import Grid, Timeline
from .loop import Walk, Walker
from .schemes import Scheme


class _Rung(NamedTuple):
    brownian: Brownian
    walkers: list[Walker]  # the level's own grid, then the grid of the level below


class GridLevels(Ladder):
    """Level 0 is the payoff on `steps` steps. Level l is its change from 2^(l-1) to 2^l times as many.

    `setup` holds the noise's principal components. None means no bridge either: coordinates in step order.
    """

    def __init__(
        self, problem: Problem, traits: Traits, scheme: type[Scheme], steps: int, setup: dict[str, Tensor] | None
    ) -> None:
        self.problem, self.traits, self._bridge = problem, traits, setup is not None
        setup = setup or {}
        self.batch, self.outputs = problem.batch, traits.outputs
        self.dtype, self.device = problem.dtype, problem.device
        self.scheme = scheme(Dynamics(problem, traits.m, setup.get("factors")))
        strengths = setup["strengths"].tolist() if "strengths" in setup else [1.0] * traits.m
        self._strengths = (*strengths, *[1e-6] * (self.scheme.channels - traits.m))
        self._observing = isinstance(problem.payoff, PathPayoff)
        self._timeline = Timeline(problem, problem.payoff.times if self._observing else None)
        self.counts = self._timeline.counts(steps)
        self._rungs: dict[int, _Rung] = {}

    def _rung(self, level: int) -> _Rung:
        if level not in self._rungs:
            grid = Grid(self._timeline, tuple(count << level for count in self.counts))
            walkers = [Walker(self.scheme, grid, self._observing)]
            if level:
                walkers.append(self._rung(level - 1).walkers[0])
            brownian = Brownian(grid, self._strengths, self._bridge, unit=len(walkers))
            self._rungs[level] = _Rung(brownian, walkers)
        return self._rungs[level]

    def level(self, index: int) -> Level:
        brownian, walkers = self._rung(index)
        calls = self.scheme.calls * sum(walker.grid.size for walker in walkers)
        wide = self.problem.sde.noise == "general" and self.scheme.dynamics.constant is None
        width = self.problem.d * self.scheme.copies * (self.traits.m if wide else 1)
        return Level(
            dimension=max(1, self.problem.start_dimension + brownian.dimension),
            cost=1 + calls,
            width=max(width, self.problem.d * len(self.counts) // 16),
            streamed=brownian.streamed,
            buffered=brownian.longest * self.scheme.channels,
            graph_bytes=math.ceil(calls * self.traits.step_bytes),
        )

    def walk(self, draw: Draw) -> list[Walk]:
        """The level's paths, and for a correction the same Brownian paths on the coarser grid."""
        brownian, walkers = self._rung(draw.level)
        split = self.problem.start_dimension
        x = self.problem.start(draw.head[:split])
        walks = [walker.begin(x) for walker in walkers]
        head = draw.head[split:] if split else draw.head
        for stretch in brownian.stretches:
            first, increments = stretch.first, brownian.increments(stretch, head, draw.tail)
            walks[0] = walkers[0].advance(walks[0], first, increments)
            if draw.level:
                walks[1] = walkers[1].advance(walks[1], first // 2, increments[::2] + increments[1::2])
        return walks

    def __call__(self, draws: Sequence[Draw]) -> list[Tensor]:
        results = []
        for draw in draws:
            fine, *coarse = map(Walker.value, self._rung(draw.level).walkers, self.walk(draw))
            results.append(fine - coarse[0] if coarse else fine)
        return results

    def summarize(self, tallies: Sequence[Tally], error: Tensor | None = None) -> Summary:
        return Summary(tallies, self.dtype)
