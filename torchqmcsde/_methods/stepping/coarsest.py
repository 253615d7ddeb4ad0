"""Chooses the coarsest grid of a multilevel estimate: the first that is stable and resembles a finer one."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._model.calls import Runaway
from ..._quadrature.chunks import Share
from ..._quadrature.evaluator import Evaluator, Sampling
from ..._quadrature.integrand import Draw
from ..._quadrature.pilot import PILOT_SEED
from ..._quadrature.ranks import Ranks
from .levels import GridLevels

_PATHS = 64
_STRESS = 2.0  # half the paths take this much more noise, to show blow-ups that are otherwise rare
_DOUBLINGS = 12
_DOMAIN_DOUBLINGS = 4  # a finer grid seldom keeps a state inside a function's domain


def _stressed(draw: Draw) -> Draw:
    def tail(first: int, last: int) -> Tensor:
        return torch.cat([draw.tail(first, last)] * 2, 1)

    return Draw(draw.level, torch.cat([draw.head, _STRESS * draw.head], 1), tail)


def _payoffs(levels: GridLevels, level: int, sampling: Sampling) -> Tensor:
    """`(fine or coarse, calm or stressed, paths, *batch, *outputs)`."""
    evaluator = Evaluator(levels, [Share(level, _PATHS, 0)], sampling)
    parts = [torch.stack(levels.payoffs(_stressed(evaluator.draw(part)[0]))) for (part,) in evaluator.chunks()]
    return torch.cat([part.unflatten(1, (2, -1)) for part in parts], 2).double()


def _resemble(payoffs: Tensor, closeness: float) -> bool:
    """Whether the grids typically differ by less than `closeness` of the payoff's scale, and never wildly."""
    (calm, stressed), gaps = payoffs[0], (payoffs[0] - payoffs[1]).abs()
    scale = calm.std(0) + 0.1 * calm.mean(0).abs()
    # Stress also widens a healthy payoff, which the bulk of the stressed paths shows.
    bulk = (stressed - calm.mean(0)).abs().topk(_PATHS // 16, 0).values[-1]
    typical = gaps[0].mean(0) <= closeness * (scale + 0.1 * bulk)
    wild = gaps[1].amax(0) > 5 * (scale + bulk)
    # An output that is 0 on the finer grid must mostly be so on the coarser. At the edge of stability a step can
    # cancel its own noise, which leaves the one flat while the other blows up.
    still = (scale == 0) & (gaps[0].median(0).values == 0)
    # Outputs that barely move fail by chance, so a few may.
    return bool((typical | still).double().mean() >= 0.9 and not (wild & (scale > 0)).any())


def _ran_away(levels: GridLevels, level: int, sampling: Sampling) -> bool:
    with levels.problem.call.watch_closely():
        try:
            _payoffs(levels, level, sampling)
        except FloatingPointError as error:
            return isinstance(error, Runaway)
    return True


def coarsest_doublings(levels: GridLevels, sampling: Sampling, first: int) -> int:
    """How often to halve the steps of level 0 of `levels`. Time alone asks for 2^`first` steps."""
    sampling = replace(sampling, seed=PILOT_SEED, replicates=1, common_noise=True, ranks=Ranks())
    free = max(0, levels.steps_at(0).bit_length() - 1)  # observation times already force this many doublings
    for doublings in range(max(0, first - free), max(1, _DOUBLINGS - free)):
        payoffs = _payoffs(levels, doublings + 1, sampling)
        if payoffs.isfinite().all():
            # Rough coefficients converge slowly, so past a few steps only stability is asked for.
            # Two unstable grids can grow alike by coincidence, so a third must agree.
            close = _resemble(payoffs, 0.06 if levels.steps_at(doublings) < 8 else 0.5)
            if close and _resemble(_payoffs(levels, doublings + 2, sampling), 0.5):
                break
        elif doublings >= _DOMAIN_DOUBLINGS and not _ran_away(levels, doublings + 1, sampling):
            break
    return doublings


def grids_agree(levels: GridLevels) -> Tensor:
    """For each batch item, whether the scheme is exact: two grids take the same noise to the same state."""
    evaluator = Evaluator(levels, [Share(1, _PATHS // 2, 0)], Sampling(PILOT_SEED, 1))
    agree = torch.ones(levels.batch, dtype=torch.bool, device=levels.device)
    for (part,) in evaluator.chunks():
        fine, coarse = (walk.x[:, : 2 * part.block.rows] for walk in levels.walks(_stressed(evaluator.draw(part)[0])))
        rounding = 256 * torch.finfo(levels.dtype).eps * fine.abs().amax(1, keepdim=True)
        agree &= ((fine - coarse).abs() <= rounding).all(0).all(0)
    return agree
