"""Weights that lead a sampler toward a reward, by the reward of its denoised states (Singhal et al., 2025).

The best intermediate weight is E[exp reward | state]. It is taken to be exp(tempering * reward(denoised)). By Tweedie's
formula, the covariance of the final state given the present one is a multiple of the denoiser's Jacobian, and the last
step's changes of the denoised states show that Jacobian. So the direction that matters, and the tempering, come from
calls of the reward alone. Each particle's noise is also shifted along that direction, toward a higher weight, as in
controlled SMC (Heng et al., 2020). Any choice of these leaves the result consistent.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._devices import product
from ..._kernels.compiler import Load
from ..._kernels.table import Rows
from ..._model.payoffs import Parts, Payoff
from ..._support import arguments
from ..stepping.carry import Carry
from ..stepping.grid import Step
from ..stepping.scan import Wrapper
from ..stepping.schemes import Adams, Memory, Scheme
from .system import Guide

_MOST_CHANGES, _MOST_AXES, _LINES = 512, 32, 4  # paths that show the Jacobian; its axes; paths whose reward is probed
_NODES, _REACH = 25, 20.0  # along a line, and its half-length in standard deviations. They spread out from its middle.
_PATHS_FOR_A_LINE = 32  # so that the reward's calls stay in proportion to the particles
_LONGEST_SHIFT = 6.0  # of one step's noise, in standard deviations
_EXCLUDED = 4.0  # below the best weight's logarithm: a denoised state with no finite reward may yet end well

Denoiser = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Reward(Payoff):
    """`denoiser(t, x, drift)` gives the final state's mean, and its covariance over that mean's diffusion."""

    reward: Callable[[Tensor], Any]

    def __init__(self, reward: Callable[[Tensor], Any], denoiser: Denoiser) -> None:
        super().__init__()
        arguments.register(self, "reward", reward)
        self.denoiser = denoiser

    def _parts(self) -> Parts:
        return Parts(self.reward)


class Informed(Adams):
    """It finds the drift at the end of its memory, where the weighing has left it."""

    @property
    def name(self) -> str:
        return "adams"

    def no_memory(self, x: Tensor) -> Memory:
        return *super().no_memory(x), torch.zeros_like(x)

    def advance(self, step: Step, x: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        y, later = self._advanced(step, x, dw, memory, memory[2], self.dynamics.diffusion(step.middle, x))
        return y, (*later, memory[2])


def _finite(values: Tensor, axis: int) -> Tensor:
    usable = values.isfinite()
    top = values.where(usable, -torch.inf).amax(axis, keepdim=True).nan_to_num(0, 0, 0)
    return values.where(usable, top - _EXCLUDED)


def _lasting(changes: Tensor, before: Tensor) -> Tensor:
    """The share of the changes that did not just undo what was there (Roll, 1984).

    It is 1 for true means, which form a martingale. At high noise a network's denoised states may be all error.
    """
    changes, before = changes - changes.mean(1, keepdim=True), before - before.mean(1, keepdim=True)
    return (1 + 2 * (changes * before).sum((0, 1)) / changes.square().sum((0, 1))).nan_to_num(0).clamp(0, 1)


def _shift(places: Tensor, twist: Tensor, size: Tensor) -> Tensor:
    """The mean of normal noise that moves the `places` by `size`, tilted by a parabola through their `twist`."""
    spread, centre = torch.std_mean(places, 0, correction=0)
    u, reach = (places - centre) / spread, size / spread
    skew = (u**3).mean(0)
    bend = u**2 - skew * u - 1  # orthogonal to 1 and u
    curvature = (twist * bend).mean(0) / bend.square().mean(0).clamp(min=1e-3)
    slope = (twist * u).mean(0) + curvature * (2 * u - skew)
    shift = reach * slope / (1 - 2 * reach**2 * curvature.clamp(max=0))
    return shift.nan_to_num(0, 0, 0).clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT)


class Steering(Guide, payoff=Reward):
    """Its record holds the logarithm of the intermediate weight, the next denoised state's mean, and the shift."""

    pooled, calls = True, 1.0

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self._noisy = self.problem.constant is None
        self._direction: Tensor | None = None  # (d, 1, *batch)
        self._tempering = self._trust = self._pull = self.problem.x0.new_zeros(self.problem.batch)
        self._checkpointed: Wrapper | None = None

    def for_the_steps(self, checkpointed: Wrapper | None) -> None:
        self._checkpointed = checkpointed

    def _recomputed(self, function: Callable[[Tensor, Tensor], Tensor], t: Tensor, y: Tensor) -> Tensor:
        """If the graph would be large, a backward pass makes it anew for a few paths at a time."""
        if self._checkpointed is None:
            return function(t, y)
        traits = self.problem.traits
        paths = max(2, self.problem.budget.graph_bytes // max(traits.step_bytes, traits.final_bytes))
        parts = [self._checkpointed(function)(t, part) for part in y.split(paths, 1)]
        return torch.cat(parts, -self.problem.axes)

    def _drift(self, t: Tensor, y: Tensor) -> Tensor:
        with self.problem.call.in_pieces():
            return self.problem.drift(t, y).expand_as(y)

    def start(self, now: Any, carry: Carry) -> Carry:
        return carry._replace(
            seen=(torch.zeros_like(carry.y[0]), torch.zeros_like(carry.y), torch.zeros_like(carry.y[0]))
        )

    def _rewards(self, t: Tensor, y: Tensor) -> Tensor:
        with self.problem.call.in_pieces():
            return self.problem.reward(t, y)

    def _probed(self, t: Tensor, starts: Tensor, moves: Tensor) -> Tensor:
        """`(items, starts, moves)`, from `(items, n, d)` each."""
        points = (starts[:, :, None] + moves[:, None]).flatten(1, 2).permute(2, 1, 0)
        rewards = self._rewards(t, points.reshape(*points.shape[:2], *self.problem.batch))
        return _finite(rewards.reshape(points.shape[1:]), 0).T.unflatten(1, (starts.shape[1], -1))

    def _fit(self, t: Tensor, denoised: Tensor, changes: Tensor, gain: Tensor) -> None:
        """`gain` times the root of the changes' covariance is the covariance of the final state."""
        states, changes = (each.reshape(*each.shape[:2], -1).permute(2, 1, 0) for each in (denoised, changes))
        changes = changes[:, :: max(1, changes.shape[1] // _MOST_CHANGES)]
        _, sizes, axes = torch.linalg.svd(changes - changes.mean(1, keepdim=True), full_matrices=False)
        variances = gain.reshape(-1, 1) * sizes / changes.shape[1] ** 0.5
        roots = (variances.sqrt()[..., None] * axes)[:, : min(_MOST_AXES, 1 + changes.shape[1] // 2)]

        apart = min(states.shape[1], max(_PATHS_FOR_A_LINE, states.shape[1] // _LINES))
        starts = states[:, apart // 2 :: apart][:, :_LINES]
        up, down = self._probed(t, starts, torch.cat([roots, -roots], 1) / 2).chunk(2, -1)
        line = product(torch.linalg.svd(up - down, full_matrices=False)[2][:, :1], roots)

        # The slope of log E[exp reward] along the line is the mean of the tilted normal law.
        angles = math.asinh(_REACH / 2) * torch.linspace(-1, 1, _NODES, dtype=line.dtype, device=line.device)
        nodes = 2 * angles.sinh()
        profiles = self._probed(t, starts, nodes[:, None] * line)
        wanted = ((profiles - nodes**2 / 2 + angles.cosh().log()).softmax(-1) * nodes).sum(-1)
        slopes = (profiles[..., _NODES // 2 + 1] - profiles[..., _NODES // 2 - 1]) / (2 * nodes[_NODES // 2 + 1])
        tempering = ((wanted * slopes).sum(1) / slopes.square().sum(1)).clamp(0, 1).view_as(self._tempering)
        self._pull = wanted.abs().amin(1).view_as(self._tempering)
        self._tempering = tempering.where(tempering.isfinite(), self._tempering)
        self._direction = normalize(line, dim=-1).permute(2, 1, 0).reshape(-1, 1, *self.problem.batch)

    def _along(self, states: Tensor) -> Tensor:
        assert self._direction is not None
        return (self._direction * states).sum(0)

    def _record(self, t: Tensor, denoised: Tensor, expected: Tensor, gain: Tensor) -> tuple[Tensor, ...]:
        self._fit(t, denoised, changes := (denoised - expected).nan_to_num(0, 0, 0), gain)
        assert self._direction is not None
        self._trust = self._trust.maximum(_lasting(changes, expected))
        twist = _finite(self._trust * self._tempering * self._rewards(t, denoised), 0)
        size = self._along(changes).std(0, correction=0)
        shift = _shift(self._along(denoised), twist, size)
        self.outrun = self.outrun | (self._trust * self._pull > _REACH / 2).any()
        return twist, denoised + self._direction * (size * shift), shift

    def weighed(self, stop: int, now: Rows, carry: Carry, load: Load) -> tuple[Carry, Tensor | None]:
        (earlier, expected, shift), (t, root) = carry.seen, now.table.row(now.first)
        if stop == now.table.length - 1:
            return carry, self._recomputed(self._rewards, t, carry.y) - earlier
        drift = self._recomputed(self._drift, t, carry.y)
        carry = carry._replace(memory=(*carry.memory[:2], drift))
        if not self._noisy:  # copies of a particle would never part
            return carry, None
        with torch.no_grad():  # the intermediate weights cancel along each line of descent
            denoised, spread = self.problem.payoff.denoiser(t, carry.y, drift)
            seen = self._record(t, denoised, expected, spread / root) if stop else (earlier, denoised, shift)
        return carry._replace(seen=seen), seen[0] - earlier

    def proposed(self, carry: Carry, normals: Tensor) -> tuple[Carry, Tensor]:
        twist, denoised, shift = carry.seen
        likelihood = shift * (normals[0] + shift / 2)  # of the shifted noise, over the model's
        shifted = torch.cat([normals[:1] + shift, normals[1:]])
        return carry._replace(seen=(twist + likelihood, denoised, shift)), shifted

    def keys(self, carry: Carry) -> Tensor:
        return carry.y[:1] if self._direction is None else self._along(carry.y)[None]

    def facing(self, carry: Carry) -> Tensor | None:
        return None if self._direction is None else self._direction.expand_as(carry.y)
