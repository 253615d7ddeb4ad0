"""Time grids that pass exactly through the observation times."""

import math
from functools import cached_property, lru_cache
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._model.problem import Problem

_SLACK = 1e-6  # times may have passed through float32


class Step(NamedTuple):
    t: Tensor
    end: Tensor
    dt: Tensor  # negative in backward time
    first: bool


class Timeline:
    """The intervals between t0 and the observation times, or the one interval from t0 to t1."""

    def __init__(self, problem: Problem, times: Tensor | None) -> None:
        self.problem = problem
        t0, t1 = problem.given_times
        if times is None:
            edges = [t0, t1] if t0.device == t1.device else [t0.to(problem.device), t1.to(problem.device)]
            self.edges = torch.stack(torch.broadcast_tensors(*edges))
            self.fractions: tuple[float, ...] = (1.0,)
        else:
            t0, t1 = torch.broadcast_tensors(t0.cpu(), t1.cpu())
            spread = times.cpu().double().view(-1, *(1,) * t0.ndim).expand(-1, *t0.shape)
            self.edges = torch.cat([t0[None], spread])
            self.fractions = _fractions(self.edges.detach().numpy(), t1.detach().numpy())

    def counts(self, steps: int) -> tuple[int, ...]:
        """Equal steps for each interval, none longer than 1/`steps` of the horizon."""
        if self.fractions == (1.0,):
            return (steps,)
        return tuple(max(1, math.ceil(steps * (part - _SLACK))) if part else 0 for part in self.fractions)


def _fractions(edges: np.ndarray, t1: np.ndarray) -> tuple[float, ...]:
    """Each interval's largest share, over the batch, of the horizon."""
    horizon = t1 - edges[0]
    lengths = np.diff(np.concatenate([edges, t1[None]]), axis=0) * np.where(horizon < 0, -1, 1)
    if (lengths < -_SLACK * np.maximum(abs(edges[0]), abs(t1))).any():
        times = edges[1:].reshape(len(edges) - 1, -1)[:, 0]
        raise ValueError(
            f"times is {np.array2string(times, threshold=12)}; expected times in order from t0={edges[0]} to "
            f"t1={t1}, ends included. Sort them, or move t0 or t1."
        )
    lengths = np.where(lengths[:-1] > _SLACK / 8 * abs(edges[1:]), lengths[:-1], 0)
    shares = lengths / np.where(horizon == 0, 1, abs(horizon))
    return tuple(shares.reshape(len(shares), -1).max(1).tolist())


@lru_cache(maxsize=64)
def _positions(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step: its interval, the share of that interval done at its end, and the interval's steps."""
    sizes = np.repeat(counts, counts).astype(float)
    done = np.concatenate([np.arange(1, count + 1) for count in counts]) / sizes
    return np.repeat(np.arange(len(counts)), counts), done, sizes


class Grid:
    """`counts[j]` equal steps in interval j. Times come from the edges, so rounding never accumulates."""

    def __init__(self, timeline: Timeline, counts: tuple[int, ...]) -> None:
        problem, edges = timeline.problem, timeline.edges
        # Nominal step lengths, as (share of the horizon, repeats).
        self.lengths = tuple((part / n, n) for part, n in zip(timeline.fractions, counts, strict=True) if n)
        self.size = sum(counts)
        self.stops = np.cumsum(counts).tolist()  # the steps done at each observation
        interval, done, sizes = (torch.from_numpy(array).to(edges.device) for array in _positions(counts))
        column = (-1, *(1,) * (edges.ndim - 1))
        left, right = edges[interval], edges[interval + 1]
        self._times = problem.cast(torch.cat([edges[:1], left.lerp(right, done.view(column))]))
        self._dts = problem.cast((right - left) / sizes.view(column))
        self._axes = problem.axes

    @cached_property
    def times(self) -> tuple[Tensor, ...]:
        return self._times.unbind()

    @cached_property
    def steps(self) -> list[Step]:
        return list(map(Step, self.times, self.times[1:], self._dts.unbind(), chain([True], repeat(False))))

    @cached_property
    def roots(self) -> Tensor:
        """sqrt|dt|, shaped to scale increments `(steps, m, paths, *batch)`."""
        padding = (1,) * (self._axes + 2 - self._dts.ndim)
        return self._dts.abs().sqrt().view(self.size, *padding, *self._dts.shape[1:])

    def node_weights(self, trapezoid: bool) -> tuple[Tensor, ...]:
        """Quadrature weights of the times. The left-point rule leaves out the last."""
        lengths = self._dts.abs()
        if not trapezoid:
            return lengths.unbind()
        zero = torch.zeros_like(lengths[:1])
        return ((torch.cat([zero, lengths]) + torch.cat([lengths, zero])) / 2).unbind()
