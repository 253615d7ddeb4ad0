"""Chooses the coarsest grid of a multilevel estimate: the first that is stable and resembles a finer one."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._model.calls import Runaway
from ..._model.payoffs import RunningCost
from ..._model.problem import Problem
from ..._quadrature.chunks import Share
from ..._quadrature.integrand import Draw
from ..._quadrature.pilot import PILOT_SEED
from ..._quadrature.sweep import Sampling, Sweep
from .levels import GridLevels

_PATHS = 64
_STRESS = 2.0  # half the paths take this much more noise, to show blow-ups that are otherwise rare
_DOUBLINGS = 12
_DOMAIN_DOUBLINGS = 4  # a finer grid seldom keeps a state inside a function's domain
_TIMES = 512


def _time_profiles(problem: Problem, fractions: np.ndarray) -> np.ndarray:
    """Coefficients `(times, features)` at one state beside the start, each summed over the state's components."""
    t = problem.t0 + problem.cast(torch.from_numpy(fractions)).view(-1, *(1,) * len(problem.batch)) * problem.horizon
    x = (1.07 * problem.x0 + 0.013).expand(problem.d, len(fractions), *problem.batch).contiguous()
    sigma = problem.diffusion(t, x)
    squares = sigma.tensor.square()
    parts = [problem.drift(t, x).sum(0), squares.sum(0) if sigma.diagonal else squares.sum((0, 1))]
    if isinstance(problem.payoff, RunningCost):
        parts.append(problem.rate(t, x).reshape(*x.shape[1:], -1).sum(-1))
    columns = [part.expand(x.shape[1:]).reshape(len(fractions), -1) for part in parts]
    return torch.cat(columns, 1).double().nan_to_num(0, 0, 0).cpu().numpy()


def _resolving_doublings(problem: Problem) -> int:
    """Enough that a grid 8 times finer follows the coefficients through time.

    Nested grids can all miss a short pulse, or all meet an oscillation at the same phase, and then agree.
    """
    if problem.d * math.prod(problem.batch) > 1 << 14:
        return 0
    fractions = (np.arange(_TIMES + 1) + 0.382) / (_TIMES + 1)
    profiles = _time_profiles(problem, fractions)
    spread = profiles.std(0)
    profiles = profiles[:, spread > 1e-5 * abs(profiles).max(0)]
    for doublings in range(6):
        stride = _TIMES >> (3 + doublings)
        knots, share = profiles[::stride], (np.arange(stride) / stride)[:, None]
        lines = knots[:-1, None] * (1 - share) + knots[1:, None] * share
        misfit = np.sqrt(((lines.reshape(_TIMES, -1) - profiles[:-1]) ** 2).mean(0)) if profiles.size else 0
        if np.all(misfit <= 0.25 * profiles.std(0)):
            return doublings
    return 6


def _stressed(draw: Draw) -> Draw:
    def tail(first: int, last: int) -> Tensor:
        return torch.cat([draw.tail(first, last)] * 2, 1)

    return Draw(draw.level, torch.cat([draw.head, _STRESS * draw.head], 1), tail)


def _payoffs(levels: GridLevels, level: int, sampling: Sampling) -> Tensor:
    """`(fine or coarse, calm or stressed, paths, *batch, *outputs)`."""
    sweep = Sweep(levels, [Share(level, _PATHS, 0)], sampling)
    parts = [torch.stack(levels.payoffs(_stressed(sweep.draw(piece)[0]))) for (piece,) in sweep.chunks()]
    return torch.cat([part.unflatten(1, (2, -1)) for part in parts], 2).double()


def _resemble(payoffs: Tensor, closeness: float) -> bool:
    """Whether the grids typically differ by less than `closeness` of the payoff's scale, and never wildly."""
    (calm, stressed), gaps = payoffs[0], (payoffs[0] - payoffs[1]).abs()
    scale = calm.std(0) + 0.1 * calm.mean(0).abs()
    # Stress also widens a healthy payoff, which the bulk of the stressed paths shows.
    bulk = (stressed - calm.mean(0)).abs().topk(_PATHS // 16, 0).values[-1]
    typical = gaps[0].mean(0) <= closeness * (scale + 0.1 * bulk)
    wild = gaps[1].amax(0) > 30 * (scale + bulk)
    # Outputs that barely move fail by chance, so a few may.
    return bool((typical | (scale == 0)).double().mean() >= 0.9 and not (wild & (scale > 0)).any())


def _ran_away(levels: GridLevels, level: int, sampling: Sampling) -> bool:
    with levels.problem.call.watch_closely():
        try:
            _payoffs(levels, level, sampling)
        except FloatingPointError as error:
            return isinstance(error, Runaway)
    return True


def coarsest_doublings(levels: GridLevels, sampling: Sampling) -> int:
    """How often to halve the steps of level 0 of `levels`."""
    sampling = replace(sampling, seed=PILOT_SEED, replicates=1, common_noise=True)
    first = _resolving_doublings(levels.problem)
    free = max(0, levels.steps_at(0).bit_length() - 1)  # observation times already force this many doublings
    for doublings in range(max(0, first - free), max(1, _DOUBLINGS - free)):
        payoffs = _payoffs(levels, doublings + 1, sampling)
        if payoffs.isfinite().all():
            # Rough coefficients converge slowly, so past a few steps only stability is asked for.
            if _resemble(payoffs, 0.06 if levels.steps_at(doublings) < 8 else 0.5):
                break
        elif doublings >= _DOMAIN_DOUBLINGS and not _ran_away(levels, doublings + 1, sampling):
            break
    return doublings
