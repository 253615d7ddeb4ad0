"""How the coefficients vary in time alone.

Nested grids can all miss a short pulse, meet an oscillation at the same phase, or round a jump to the same node.
Their corrections then vanish while the bias stays, so time is examined directly.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from scipy.ndimage import median_filter

from .._check.problem import Problem
from .._check.signals import Signals, depends_on_time
from .._methods.stepping.setup import Mesh
from .mesh import uniform

_CELLS, _CELLS_FOR_SMALL_STATES = 512, 4096  # either is one call of about 65,536 numbers, or a few
_SMALL_STATE = 16  # numbers in x0
_MOST_BREAKS = 128  # more are taken for a fast oscillation
_MOST_CELLS, _MISFIT = 256, 0.25  # the latter is a share of the profile's standard deviation
_SPLIT = 16  # cells that each round cuts a cell into
_MOST_ZEROS, _MOST_ROUNDS = 128, 24  # of one margin, past which it oscillates; of the search for them
_STEEP = 512  # times a profile's range over the span: a scan at even times may miss what changes faster
_LEAST_JUMP = 1e-4  # of that range
_SHORTER = 16  # an item whose horizon is so many times shorter than the scan gets one of its own
_LARGEST_STATE = 1 << 14  # numbers in x0. A larger one is a network's, whose calls are too dear.


def _locate(signals: Signals, low: np.ndarray, width: float, scale: np.ndarray) -> np.ndarray:
    """Narrow each cell to the place of its largest change."""
    for _ in range(math.ceil(math.log(1 / signals.eps / _CELLS, _SPLIT))):
        width /= _SPLIT
        times = low[:, None] + width * np.arange(_SPLIT + 1)
        values = signals(times.ravel()).profiles.reshape(*times.shape, -1)
        low = low + width * (abs(np.diff(values, axis=1)) / scale).max(2).argmax(1)
    return low + width / 2


def _zeros(signals: Signals, times: np.ndarray, margins: np.ndarray, resolution: float) -> np.ndarray:
    """Of the margins. One zero may bring others to light, as that of t - c does for |t - c| - w."""
    margins = margins[:, steady := (np.diff(np.sign(margins), axis=0) != 0).sum(0) <= _MOST_ZEROS]
    for _ in range(_MOST_ROUNDS):
        cells, columns = np.diff(np.sign(margins), axis=0).nonzero()
        low, high = times[cells], times[cells + 1]
        wide = high - low > 4 * resolution
        if not wide.any() or len(np.unique(cells)) > 4 * _MOST_ZEROS:
            break
        before, after = margins[cells, columns], margins[cells + 1, columns]
        secants = low + (high - low) * before / (before - after)
        guesses = [secants - resolution, secants + resolution, *np.linspace(low, high, 5)[1:-1]]
        new = np.setdiff1d(np.clip(guesses, low, high)[:, wide], times)
        if not len(new) or (found := signals(new).margins).shape[1] != len(steady):
            break
        order = np.argsort(times := np.concatenate([times, new]))
        times, margins = times[order], np.concatenate([margins, found[:, steady]])[order]
    return np.unique(((low + high) / 2)[~wide])


def _apart(times: np.ndarray, resolution: float) -> np.ndarray:
    """Sorted, and less those that all but repeat the one before."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > 16 * resolution]


def _steep_places(signals: Signals, zeros: np.ndarray, scan: np.ndarray, resolution: float) -> np.ndarray:
    """The jumps at those zeros, and steps across any narrow pulse or ramp around them."""
    span = scan[-1] - scan[0]
    if not 0 < len(zeros := _apart(zeros, resolution)) <= _MOST_BREAKS:
        return np.empty(0)
    least = 8 * resolution
    offsets = least * 4.0 ** np.arange(max(1, math.log(span / 16 / least, 4)))
    times = np.unique((zeros[:, None] + np.concatenate([-offsets, offsets])).clip(scan[0], scan[-1]))
    profiles = signals(np.concatenate([times, scan[:: len(scan) // 64]])).profiles
    ranges = np.ptp(profiles, axis=0) + 1e-5 * abs(profiles).max(0) + 1e-300
    rounding = 64 * signals.eps * abs(profiles).max(0)
    changes = ((abs(np.diff(profiles[: len(times)], axis=0)) - rounding) / ranges).max(1)
    widths, middles = np.diff(times), (times[1:] + times[:-1]) / 2
    steep = changes > _STEEP * widths / span

    at_zero = abs(middles[:, None] - zeros).min(1) < least
    jumps = zeros[
        abs(zeros[:, None] - middles[steep & at_zero & (changes > _LEAST_JUMP)]).min(1, initial=np.inf) < least
    ]
    # One more cell on each side takes the tails, which may be small only beside the pulse itself.
    inside = np.convolve(steep & (~at_zero | (changes <= _LEAST_JUMP)), np.ones(3), "same") > 0
    large = np.flatnonzero(inside & (changes > 0.01))
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)) if len(large) else large
    ends = times[np.unique(np.concatenate([edges, large, large + 1]))]
    return np.concatenate([jumps, ends]) if len(jumps) + len(ends) <= _MOST_BREAKS else jumps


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


def _examinable(problem: Problem) -> bool:
    return problem.d * math.prod(problem.batch) <= _LARGEST_STATE and depends_on_time(problem)


def sudden_among(problem: Problem, times: torch.Tensor) -> torch.Tensor:
    """Those of `times` at which a coefficient has just changed suddenly. Many dates see more than `examine_time`."""
    if len(times) < _CELLS / 8 or not _examinable(problem):  # see `stride_doublings`
        return times[:0]
    signals = Signals(problem)
    profiles = np.vstack([signals.outputs(part.double().numpy()) for part in times.split(_CELLS)])
    return times[1:][torch.from_numpy(_sudden(np.diff(profiles, axis=0), abs(profiles).max(0)).any(1))][:_MOST_BREAKS]


def _scanned(signals: Signals, begin: float, span: float, count: int) -> tuple[np.ndarray, Mesh]:
    width, resolution = span * 0.9998 / count, signals.eps * max(abs(begin), abs(begin + span))
    times = begin + span * 0.00013 + width * np.arange(count + 1)
    profiles, margins = signals(times)
    breaks = np.empty(0)
    if margins.size:
        ends = np.array([begin + 16 * resolution, begin + span - 16 * resolution]).clip(max=[times[0], np.inf])
        ends[1] = max(ends[1], times[-1])
        first, last = signals(ends).margins[:, None]
        whole = np.concatenate([ends[:1], times, ends[1:]])
        zeros = _zeros(signals, whole, np.concatenate([first, margins, last]), resolution)
        breaks = _steep_places(signals, zeros, whole, resolution)

    scale = abs(profiles).max(0)
    if not (varying := profiles.std(0) > 1e-5 * scale).any():
        return breaks, uniform(1)
    changes = np.diff(profiles[:, varying], axis=0)
    sudden = _sudden(changes, scale[varying])
    if not 0 < len(cells := np.flatnonzero(sudden.any(1))) <= _MOST_BREAKS:
        return breaks, _following(profiles[:, varying])
    usual = median_filter(changes, (5, 1), mode="nearest")
    smooth = np.cumsum(np.vstack([0 * changes[:1], np.where(sudden, usual, changes)]), 0)
    if len(cells := np.setdiff1d(cells, (breaks - times[0]) // width)):
        breaks = np.concatenate([breaks, _locate(signals, times[cells], width, np.where(varying, scale, np.inf))])
    return breaks, _following(smooth[:, smooth.std(0) > 1e-5 * scale[varying]])


def examine_time(problem: Problem) -> tuple[np.ndarray, Mesh]:
    """The times at which a coefficient is discontinuous, and steps that follow the rest over the whole horizon."""
    t0, t1 = (each.detach().flatten().double().numpy() for each in torch.broadcast_tensors(*problem.given_times))
    begins, ends = np.minimum(t0, t1)[t0 != t1], np.maximum(t0, t1)[t0 != t1]
    if not len(begins) or not _examinable(problem):
        return np.empty(0), uniform(1)
    signals = Signals(problem)
    count = _CELLS_FOR_SMALL_STATES if problem.d * math.prod(problem.batch) <= _SMALL_STATE else _CELLS
    breaks, mesh = _scanned(signals, begins.min(), span := ends.max() - begins.min(), count)
    resolution = signals.eps * max(abs(begins).max(), abs(ends).max())
    if not any(time.ndim for time in problem.given_times):
        return _apart(breaks, resolution), mesh

    # A mesh is in fractions of each item's own horizon.
    shortest = min(step for _, step, _ in mesh)
    while (short := (ends - begins) * _SHORTER < span).any() and ends[short].max() - begins[short].min() < span / 2:
        begins, ends = begins[short], ends[short]
        found, mesh = _scanned(signals, begins.min(), span := ends.max() - begins.min(), count)
        breaks, shortest = np.concatenate([breaks, found]), min(shortest, *(step for _, step, _ in mesh))
    return _apart(breaks, resolution), uniform(round(1 / shortest))
