"""How the coefficients vary in time alone.

Nested grids can all miss a short pulse, meet an oscillation at the same phase, or round a jump to the same node.
Their corrections then vanish while the bias stays, so time is examined directly.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from scipy.ndimage import median_filter

from .._check.effects import jump_rates
from .._check.probe import watched_values
from .._check.problem import Problem
from .._methods.stepping.setup import Mesh
from .mesh import uniform

_CELLS, _CELLS_FOR_SMALL_STATES = 512, 4096  # either is one call of about 65,536 numbers, or a few
_SMALL_STATE = 16  # numbers in x0
_MOST_BREAKS = 128  # more are taken for a fast oscillation
_MOST_CELLS, _MISFIT = 256, 0.25  # the latter is a share of the profile's standard deviation
_SPLIT = 16  # cells that each round cuts a cell into
_LARGEST_STATE = 1 << 14  # numbers in x0. A larger one is a network's, whose calls are too dear.


def _profiles(problem: Problem, times: np.ndarray) -> np.ndarray:
    """Coefficients `(times, features)` at one state beside the start, each folded over the state's components."""
    t = problem.cast(torch.from_numpy(times)).view(-1, *(1,) * len(problem.batch))
    x = (1.07 * problem.x0 + 0.013).expand(problem.d, len(times), *problem.batch).contiguous()
    sigma = problem.diffusion(t, x)
    parts = [problem.drift(t, x), sigma.tensor if sigma.diagonal else sigma.tensor.flatten(0, 1)]
    if problem.parts.rate is not None:
        parts.append(problem.rate(t, x).reshape(*x.shape[1:], -1).movedim(-1, 0))
    if problem.jumps:
        parts.append(jump_rates(problem, t, x))
    if problem.parts.watched is not None:
        parts.append(watched_values(problem, t, x).reshape(*x.shape[1:], -1).movedim(-1, 0))
    columns = []
    for part in parts:  # uneven weights, so that opposite changes in two components do not cancel
        weights = problem.cast(torch.linspace(1, 2, len(part), dtype=torch.float64, device="cpu").sqrt())
        columns.append((part.movedim(0, -1) * weights).sum(-1).expand(x.shape[1:]).reshape(len(times), -1))
    return torch.cat(columns, 1).double().nan_to_num(0, 0, 0).numpy()


def _locate(problem: Problem, low: np.ndarray, width: float, scale: np.ndarray) -> np.ndarray:
    """Narrow each cell to the place of its largest change."""
    for _ in range(math.ceil(math.log(1 / torch.finfo(problem.dtype).eps / _CELLS, _SPLIT))):
        width /= _SPLIT
        times = low[:, None] + width * np.arange(_SPLIT + 1)
        values = _profiles(problem, times.ravel()).reshape(*times.shape, -1)
        low = low + width * (abs(np.diff(values, axis=1)) / scale).max(2).argmax(1)
    return low + width / 2


def _following(profiles: np.ndarray) -> Mesh:
    """Cells, halved where that helps most, until a grid 4 times finer follows the profiles."""
    profiles, total = profiles / profiles.std(0), len(profiles) - 1

    def misfit(first: int, last: int) -> np.ndarray:
        stride = (last - first) // 4
        knots, share = profiles[first : last + 1 : stride], (np.arange(stride) / stride)[:, None]
        lines = knots[:-1, None] * (1 - share) + knots[1:, None] * share
        return ((lines.reshape(last - first, -1) - profiles[first:last]) ** 2).sum(0) / total

    cells = {(0, total): misfit(0, total)}
    while len(cells) < _MOST_CELLS and sum(cells.values()).max(initial=0) > _MISFIT**2:  # type: ignore[union-attr]
        first, last = max(cells, key=lambda cell: cells[cell].max())
        del cells[first, last]
        cells |= {half: misfit(*half) for half in pairwise((first, (first + last) // 2, last))}
    return tuple((last / total, (last - first) / total, False) for first, last in sorted(cells))


def _sudden(changes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return abs(changes) > 8 * median_filter(abs(changes), (5, 1), mode="mirror") + 1e-5 * scale


def sudden_among(problem: Problem, times: torch.Tensor) -> torch.Tensor:
    """Those of `times` at which a coefficient has just changed suddenly. Many dates see more than `examine_time`."""
    if len(times) < _CELLS / 8 or problem.d * math.prod(problem.batch) > _LARGEST_STATE:  # see `stride_doublings`
        return times[:0]
    profiles = np.vstack([_profiles(problem, part.double().numpy()) for part in times.split(_CELLS)])
    return times[1:][torch.from_numpy(_sudden(np.diff(profiles, axis=0), abs(profiles).max(0)).any(1))][:_MOST_BREAKS]


def examine_time(problem: Problem) -> tuple[np.ndarray, Mesh]:
    """The times at which a coefficient is discontinuous, and steps that follow the rest."""
    ends = torch.cat([time.detach().flatten() for time in problem.given_times])
    begin, span = ends.min().item(), (ends.max() - ends.min()).item()
    size = problem.d * math.prod(problem.batch)
    if span == 0 or size > _LARGEST_STATE:
        return np.empty(0), uniform(1)
    count = _CELLS_FOR_SMALL_STATES if size <= _SMALL_STATE else _CELLS
    width = span * 0.9998 / count
    times = begin + span * 0.00013 + width * np.arange(count + 1)
    profiles = _profiles(problem, times)
    scale = abs(profiles).max(0)
    varying = profiles.std(0) > 1e-5 * scale
    if not varying.any():
        return np.empty(0), uniform(1)
    changes = np.diff(profiles[:, varying], axis=0)
    usual = median_filter(changes, (5, 1), mode="nearest")
    sudden = _sudden(changes, scale[varying])
    cells = np.flatnonzero(sudden.any(1))
    if not 0 < len(cells) <= _MOST_BREAKS:
        return np.empty(0), _following(profiles[:, varying])
    smooth = np.cumsum(np.vstack([0 * changes[:1], np.where(sudden, usual, changes)]), 0)
    breaks = _locate(problem, times[cells], width, np.where(varying, scale, np.inf))
    return breaks, _following(smooth[:, smooth.std(0) > 1e-5 * scale[varying]])
