"""Time stepping as a sum of levels: one grid, then the corrections from halving its steps."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..._model.payoffs import PathPayoff
from ..._model.probe import Traits
from ..._model.problem import Problem
from ..._model.state import Reusable, untouched
from ..._points import MAX_COORDINATES
from ..._quadrature.chunks import chunk_budget
from ..._quadrature.integrand import Draw, Level
from ..._quadrature.summary import Summary
from ..._quadrature.tally import Tally
from ..model_levels import ModelLevels
from ..options import checked_steps
from .brownian import KNOTS, Brownian, Segment
from .dynamics import Dynamics
from .grid import Timeline
from .loop import Walk, Walker
from .schemes import Scheme

_FEW_PATHS = 256


class _Rung(NamedTuple):
    brownian: Brownian
    walkers: list[Walker]  # the level's own grid, then the grid of the level below


class GridLevels(ModelLevels):
    """Level 0 is the payoff on `steps` steps. Level l is its change from 2^(l-1) to 2^l times as many.

    `setup` holds the noise's principal components. None means no bridge either: coordinates in step order.
    """

    def __init__(
        self,
        problem: Problem,
        traits: Traits,
        scheme: type[Scheme],
        steps: int,
        setup: dict[str, Tensor] | None,
        doublings: int = 0,
    ) -> None:
        super().__init__(problem, traits)
        self._bridge = setup is not None
        setup = setup or {}
        self.scheme = scheme(Dynamics(problem, traits.m, setup.get("factors"), traits.elementwise))
        strengths = setup["strengths"].tolist() if "strengths" in setup else [1.0] * traits.m
        self._strengths = (*strengths, *[1e-6] * (self.scheme.channels - traits.m))
        self.mirrored = self.scheme.antithetic and self._bridge
        self._observing = isinstance(problem.payoff, PathPayoff)
        self._timeline = Timeline(problem, problem.payoff.times if self._observing else None, setup.get("breaks"))
        self.counts = tuple(count << doublings for count in self._timeline.counts(steps))
        self._rungs: dict[int, _Rung] = {}

    def steps_at(self, level: int) -> int:
        return sum(self.counts) << level

    def _check_size(self, steps: int) -> None:
        checked_steps(max(1, steps), "The number of steps, with the observation times,")
        if (normals := (steps + KNOTS) * self.scheme.channels + self.problem.start_dimension) > MAX_COORDINATES:
            raise ValueError(
                f"{steps:,} steps of {self.traits.m:,} Brownian motions take {normals:,} normals a path; expected at "
                f"most {MAX_COORDINATES:,}. Use fewer steps, with a higher-order scheme."
            )

    def _rung(self, level: int) -> _Rung:
        if level not in self._rungs:
            self._check_size(self.steps_at(level))
            grid = self._timeline.grid(tuple(count << level for count in self.counts))
            walkers = [Walker(self.scheme, grid, self._observing)]
            if level:
                walkers.append(self._rung(level - 1).walkers[0])
            heavy = 8 * _FEW_PATHS * self.traits.step_bytes > chunk_budget(self.device.type).graph_bytes
            brownian = Brownian(grid, self._strengths, self._bridge, len(walkers), 2 if heavy else None)
            self._rungs[level] = _Rung(brownian, walkers)
        return self._rungs[level]

    def _calls(self, level: int) -> float:
        sizes = (self.steps_at(level - coarse) * (1 + twin) for coarse, twin in enumerate(self._twins(level)))
        return self.scheme.calls * sum(sizes)

    def _graph_bytes(self, level: int) -> int:
        """What autograd keeps for one path, if it keeps every step."""
        return math.ceil(self._calls(level) * self.traits.step_bytes)

    def _checkpoint_contexts(self) -> tuple[AbstractContextManager[None], AbstractContextManager[None]]:
        return nullcontext(), Reusable(partial(untouched, self.device, self.modules))

    def level(self, index: int) -> Level:
        brownian, twins, whole = self._rung(index).brownian, self._twins(index), self._graph_bytes(index)
        # Rather than run on very few paths at a time, keep one segment's graph and recompute the others.
        least = max(whole // max(1, len(brownian.segments)), chunk_budget(self.device.type).graph_bytes // _FEW_PATHS)
        wide = self.problem.sde.noise == "general" and self.scheme.dynamics.constant is None
        width = self.problem.d * self.scheme.copies * (1 + twins[0]) * (self.traits.m if wide else 1)
        return Level(
            dimension=max(1, self.problem.start_dimension + brownian.dimension),
            cost=0.5 + self._calls(index),
            width=max(width, self.problem.d * len(self.counts) // 16),
            streamed=brownian.streamed,
            buffered=brownian.longest * self.scheme.channels,
            graph_bytes=min(whole, least),
        )

    def _twins(self, level: int) -> list[bool]:
        """For each of the level's grids, whether its paths run beside mirror images."""
        if not self.mirrored:
            return [False] * (1 + (level > 0))
        auxiliary = self.scheme.channels > self.traits.m
        return [auxiliary or level > 0, auxiliary][: 1 + (level > 0)]

    def _with_mirror(self, increments: Tensor, swap: bool) -> Tensor:
        """Append paths with the same law: auxiliary noise negated and, with `swap`, each pair of steps swapped.

        The pairs' sums stay, so both fine paths belong to one coarse path, and their errors against it cancel to
        first order (Giles and Szpruch).
        """
        mirror = increments.unflatten(0, (-1, 2)).flip(1).flatten(0, 1) if swap else increments
        if self.scheme.channels > self.traits.m:
            mirror = torch.cat([mirror[:, : self.traits.m], -mirror[:, self.traits.m :]], 1)
        return torch.cat([increments, mirror], 2)

    def _advance(self, draw: Draw, segment: Segment, walks: list[Walk]) -> list[Walk]:
        brownian, walkers = self._rung(draw.level)
        split = self.problem.start_dimension
        increments = brownian.increments(segment, draw.head[split:] if split else draw.head, draw.tail)
        moved = []
        for coarse, (walker, walk, twin) in enumerate(zip(walkers, walks, self._twins(draw.level), strict=True)):
            noise = increments[::2] + increments[1::2] if coarse else increments
            if twin:
                noise = self._with_mirror(noise, swap=draw.level > 0 and not coarse)
            moved.append(walker.advance(walk, segment.first >> coarse, noise))
        return moved

    def walks(self, draw: Draw) -> list[Walk]:
        """The paths on the level's grid and, for a correction, on the coarser grid with the same noise."""
        (brownian, walkers), twins = self._rung(draw.level), self._twins(draw.level)
        x = self.problem.start(draw.head[: self.problem.start_dimension])
        walks = [walker.begin(torch.cat([x, x], 1) if twin else x) for walker, twin in zip(walkers, twins, strict=True)]
        advance: Callable[[Draw, Segment, list[Walk]], list[Walk]] = self._advance
        if (
            torch.is_grad_enabled()
            and x.shape[1] * self._graph_bytes(draw.level) > chunk_budget(self.device.type).graph_bytes
        ):
            advance = partial(checkpoint, advance, use_reentrant=False, context_fn=self._checkpoint_contexts)
        for segment in brownian.segments:
            walks = advance(draw, segment, walks)
        return walks

    def payoffs(self, draw: Draw) -> list[Tensor]:
        values, twins = map(Walker.value, self._rung(draw.level).walkers, self.walks(draw)), self._twins(draw.level)
        return [
            value.unflatten(0, (2, -1)).mean(0) if twin else value for value, twin in zip(values, twins, strict=True)
        ]

    def __call__(self, draws: Sequence[Draw]) -> list[Tensor]:
        return [fine - coarse[0] if coarse else fine for fine, *coarse in map(self.payoffs, draws)]

    def summarize(self, tallies: Sequence[Tally], error: Tensor | None = None) -> Summary:
        return Summary(tallies, self.dtype)
