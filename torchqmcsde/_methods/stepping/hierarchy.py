"""The nested grids of one call, and the paths on them."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..._check.problem import Problem
from ..._engine.integrand import Draw, Level
from ..._points import MAX_COORDINATES
from ..._support.limits import checked_steps
from .brownian import KNOTS, Brownian, Segment
from .grid import Timeline
from .lockstep import Batch, walk_together
from .loop import Stepper, StridingStepper
from .observers import Walk
from .selection import scheme_for
from .setup import GridSetup

_FEW_PATHS = 256  # in a chunk, below which checkpoints are the lesser cost
_LOCKSTEP_CALLS = 8  # with more paths than so many calls are worth, joining them costs more than it saves
_BUSY_STEP_BYTES = 1 << 20  # of graph in one step of a chunk. With less, the calls to torch take the time.
_FEW_STEPS = 4  # on so few, several jumps in one pair of steps are common
_WHOLE_BRIDGE = 256  # steps. Up to here one matrix product is faster than filling in between knots.
Contexts = Callable[[], tuple[AbstractContextManager[None], AbstractContextManager[None]]]


class Hierarchy:
    """Grid 0 is the setup's mesh, or `steps` equal steps. Each later grid has twice the steps of the one before."""

    def __init__(self, problem: Problem, scheme: str, steps: int, setup: GridSetup) -> None:
        self.problem, self.setup = problem, setup
        self.scheme = scheme_for(scheme, problem, setup)
        strengths = [1.0] * problem.traits.m if setup.strengths is None else setup.strengths.tolist()
        self.strengths = (*strengths, *[1e-6] * (self.scheme.channels - problem.traits.m))
        if self.scheme.exact_noise:
            self.strengths = (1.0,) * self.scheme.channels
        times = None if problem.dated is None else problem.dated.times
        self._timeline = Timeline(problem, times, setup.breaks)
        self._counts = self._timeline.follow(setup.mesh) if setup.mesh else self._timeline.counts(steps)
        if problem.jumps:  # they come between the two steps of a pair
            self._counts = tuple(count + count % 2 for count in self._counts)
        self.observations = 0 if times is None else len(times)
        one_each = len(self._counts) == self.observations and set(self._counts[1:]) == {1} and self._counts[0] <= 1
        self._doublings = setup.doublings if one_each else max(0, setup.doublings)
        self._steppers: dict[int, Stepper] = {}

    def strides(self, grid: int) -> bool:
        return grid + self._doublings < 0

    def steps(self, grid: int) -> int:
        return math.ceil(sum(self._counts) * 2.0 ** (grid + self._doublings))

    def stepper(self, grid: int) -> Stepper:
        if grid not in self._steppers:
            self._check_size(self.steps(grid))
            doublings = grid + self._doublings
            nodes = self._timeline.grid(tuple(count << max(0, doublings) for count in self._counts))
            stepper = (
                StridingStepper(self.scheme, nodes, 1 << -doublings)
                if doublings < 0
                else Stepper(self.scheme, nodes, 4 if self.steps(0) <= _FEW_STEPS else 2, self.setup.least_jumps)
            )
            self._steppers[grid] = stepper
        return self._steppers[grid]

    def _check_size(self, steps: int) -> None:
        checked_steps(max(1, steps), "The number of steps, with the observation times,")
        if (normals := (steps + KNOTS) * self.scheme.channels + self.problem.start_dimension) > MAX_COORDINATES:
            raise ValueError(
                f"{steps:,} steps of {self.problem.traits.m:,} Brownian motions take {normals:,} normals a path; "
                f"expected at most {MAX_COORDINATES:,}. Use fewer steps, with a higher-order scheme."
            )

    def in_lockstep(self, paths: int) -> bool:
        """Whether so many paths, on several grids, do better to share their calls than to keep one time each."""
        problem = self.problem
        apart = self.strides(0) or problem.compiler is not None or problem.sde.scalar_time
        return self.scheme.joinable and not apart and paths <= _LOCKSTEP_CALLS * problem.budget.call_numbers

    def width(self, twins: bool = False) -> int:
        """The numbers in a path's largest working tensor."""
        problem, scheme = self.problem, self.scheme
        wide = problem.noise == "general" and scheme.dynamics.constant is None
        width = problem.d * scheme.copies * (1 + twins) * (self.problem.traits.m if wide else 1)
        return max(width, problem.d * self.observations // (1 if self.strides(0) else 16))

    def checkpointed(
        self, advance: Callable[..., list[Walk]], graph_bytes: float, contexts: Contexts
    ) -> Callable[..., list[Walk]]:
        """`advance`, to be recomputed in the backward pass if the whole graph would be too large."""
        if torch.is_grad_enabled() and graph_bytes > self.problem.budget.graph_bytes:
            return partial(checkpoint, advance, use_reentrant=False, context_fn=contexts)
        return advance

    def kept_bytes(self, work: float, segments: int) -> int:
        """What autograd keeps for one path: rather than run on very few paths at a time, only one segment's graph."""
        whole = math.ceil(work * self.problem.traits.step_bytes)
        paths = max(_FEW_PATHS, _BUSY_STEP_BYTES // self.problem.traits.step_bytes)
        budget = self.problem.budget.graph_bytes
        return (
            whole if budget >= whole * max(_FEW_PATHS, paths // 4) else max(whole // max(1, segments), budget // paths)
        )


class _Member(NamedTuple):
    stepper: Stepper
    twinned: bool  # whether its paths run beside mirror images


class Paths:
    """Paths on one grid and, if `coupled`, on the next coarser one with the same noise."""

    def __init__(self, hierarchy: Hierarchy, grid: int, coupled: bool, mirrored: bool) -> None:
        self._hierarchy, self._scheme, problem = hierarchy, hierarchy.scheme, hierarchy.problem
        self._whole = hierarchy.strides(grid - coupled)  # a striding stepper takes all its noise at once
        self._auxiliary = self._scheme.antithetic and self._scheme.channels > hierarchy.problem.traits.m
        self._extras = hierarchy.stepper(grid).extras
        mirrored = mirrored and self._scheme.antithetic and not (self._whole or self._extras)
        self._members = [_Member(hierarchy.stepper(grid), mirrored and (self._auxiliary or coupled))]
        self._members += [_Member(hierarchy.stepper(grid - 1), mirrored and self._auxiliary)] if coupled else []
        heavy = 8 * _FEW_PATHS * hierarchy.problem.traits.step_bytes > problem.budget.graph_bytes
        self.grid, unit = (
            self._members[0].stepper.grid,
            1 if self._whole else len(self._members) * (1 + bool(problem.jumps)),
        )
        span = _WHOLE_BRIDGE if self._whole else max(2, unit) if heavy else None
        self.brownian = Brownian(self.grid, hierarchy.strengths, hierarchy.setup.bridge, unit, span)
        self._work = sum(stepper.work * (1 + twinned) for stepper, twinned in self._members)
        self.level = Level(
            dimension=max(1, problem.start_dimension + self.brownian.dimension),
            cost=0.5 + self._work,
            width=hierarchy.width(self._members[0].twinned),
            streamed=self.brownian.streamed + self._extras * self.grid.size,
            buffered=(self.grid.size if self._whole else self.brownian.longest)
            * (self._scheme.channels + self._extras),
            graph_bytes=hierarchy.kept_bytes(self._work, 1 if self._whole else len(self.brownian.segments)),
            whole_graph_bytes=math.ceil(self._work * problem.traits.step_bytes),
        )

    def _with_mirror(self, increments: Tensor, swap: bool) -> Tensor:
        """Append paths with the same law: auxiliary noise negated and, with `swap`, each pair of steps swapped.

        The pairs' sums stay, so both fine paths belong to one coarse path, and their errors against it cancel to
        first order (Giles and Szpruch).
        """
        mirror, m = (
            increments.unflatten(0, (-1, 2)).flip(1).flatten(0, 1) if swap else increments,
            self._hierarchy.problem.traits.m,
        )
        if self._auxiliary:
            mirror = torch.cat([mirror[:, :m], -mirror[:, m:]], 1)
        return torch.cat([increments, mirror], 2)

    def _increments(self, draw: Draw, segment: Segment) -> Tensor:
        split = self._hierarchy.problem.start_dimension
        return self.brownian.increments(segment, draw.head[split:] if split else draw.head, draw.tail)

    def _noises(self, draw: Draw, segments: Sequence[Segment]) -> list[tuple[Tensor, Tensor | None]]:
        """For each of the grids, its noise and its extra normals."""
        parts = [self._increments(draw, segment) for segment in segments]
        steps = self._members[0].stepper.steps[segments[0].first : segments[-1].last]
        fine, noises = self._scheme.driving(steps, torch.cat(parts) if parts[1:] else parts[0]), []
        extras = None
        if self._extras:
            first, last = (
                self.brownian.streamed + self._extras * end for end in (segments[0].first, segments[-1].last)
            )
            extras = draw.tail(first, last).unflatten(0, (-1, self._extras))
        for coarse, (stepper, twinned) in enumerate(self._members):
            noise = self._scheme.coarsened(steps, fine) if coarse and not self._whole else fine
            noise = self._with_mirror(noise, swap=len(self._members) > 1 and not coarse) if twinned else noise
            noises.append((noise, stepper.coarsened(extras) if coarse and extras is not None else extras))
        return noises

    def _starts(self, draw: Draw) -> list[Tensor]:
        y = self._scheme.dynamics.start(draw.head[: self._hierarchy.problem.start_dimension])
        return [torch.cat([y, y], 1) if twinned else y for _, twinned in self._members]

    def _advance(self, draw: Draw, segments: Sequence[Segment], walks: list[Walk]) -> list[Walk]:
        rows = enumerate(zip(self._members, walks, self._noises(draw, segments), strict=True))
        return [
            stepper.advance(walk, segments[0].first >> coarse, *noise) for coarse, ((stepper, _), walk, noise) in rows
        ]

    def walks(self, draw: Draw, contexts: Contexts) -> list[Walk]:
        walks = [stepper.begin(y) for (stepper, _), y in zip(self._members, self._starts(draw), strict=True)]
        graph_bytes = draw.head.shape[1] * self._work * self._hierarchy.problem.traits.step_bytes
        advance = self._hierarchy.checkpointed(self._advance, graph_bytes, contexts)
        for segments in [self.brownian.segments] if self._whole else zip(self.brownian.segments):
            walks = advance(draw, segments, walks)
        return walks

    def _difference(self, values: Sequence[Tensor]) -> Tensor:
        """The payoff, less that on the coarser grid."""
        pairs = zip(values, self._members, strict=True)
        fine, *coarse = (value.unflatten(0, (2, -1)).mean(0) if twinned else value for value, (_, twinned) in pairs)
        return fine - coarse[0] if coarse else fine

    def value(self, draw: Draw, contexts: Contexts) -> Tensor:
        walks = zip(self._members, self.walks(draw, contexts), strict=True)
        return self._difference([stepper.value(walk) for (stepper, _), walk in walks])

    @staticmethod
    def values_together(jobs: Sequence[tuple["Paths", Draw]]) -> list[Tensor]:
        """With one pass over each grid. For a few paths, the calls to torch take the time, and not the paths."""
        hierarchy, loads = jobs[0][0]._hierarchy, defaultdict[tuple[Stepper, int], list[Batch]](list)
        keys: list[list[tuple[Stepper, int]]] = []
        for paths, draw in jobs:
            keys.append([])
            inputs = zip(paths._members, paths._starts(draw), paths._noises(draw, paths.brownian.segments), strict=True)
            for (stepper, _), y, (noise, extras) in inputs:
                keys[-1].append((stepper, 0 if extras is None else extras.shape[1]))  # a coarse path has more jumps
                loads[keys[-1][-1]].append(Batch(stepper, y, noise, extras))
        batches = list(map(_side_by_side, loads.values()))
        if hierarchy.in_lockstep(sum(batch.start[0].numel() for batch in batches)):
            walks = walk_together(batches)
        else:
            walks = [stepper.advance(stepper.begin(y), 0, noise, extras) for stepper, y, noise, extras in batches]
        values = {
            key: iter(key[0].value(walk).split([part.start.shape[1] for part in parts]))
            for (key, parts), walk in zip(loads.items(), walks, strict=True)
        }
        return [
            paths._difference([next(values[key]) for key in own]) for (paths, _), own in zip(jobs, keys, strict=True)
        ]


def _side_by_side(parts: Sequence[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    steppers, starts, noises, extras = zip(*parts, strict=True)
    return Batch(
        steppers[0], torch.cat(starts, 1), torch.cat(noises, 2), None if extras[0] is None else torch.cat(extras, 2)
    )
