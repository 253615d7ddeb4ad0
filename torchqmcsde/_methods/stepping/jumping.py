"""Jumps and impulses, between the steps of the diffusion."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import torch
from torch import Tensor

from ..._check.effects import after_impulse, after_jump, jump_rates
from ..._devices import moved, running_sum
from ..._model.events import MAX_JUMPS, Impulse, check_rate, too_many_jumps
from ..._points.hashing import combine, mix
from ..._points.normal import to_normal
from .dynamics import Dynamics
from .grid import Grid

_FEW_PATHS = 4  # so few all meet `effect`, since a probe must find the tensors that it reads
_UNCHECKED_JUMPS = 12  # in a pair of steps, where the host must not wait to hear that all paths are done


def _in_coordinates(dynamics: Dynamics, x: Tensor) -> Tensor:
    return x if dynamics.coordinates is None else dynamics.coordinates.of_new(x)


def _hashed_normals(seeds: Tensor, index: int, size: int) -> Tensor:
    rows = mix(torch.arange(index * size, (index + 1) * size, dtype=torch.int32, device=seeds.device))
    words = combine(rows.view(-1, *(1,) * seeds.ndim), seeds)
    return to_normal(words, torch.empty(words.shape, dtype=torch.float32, device=seeds.device))


class JumpPart:
    """The jumps alone over some time, by Gillespie's method: exact, however many there are.

    The first `slots` jumps take a path's own normals. Later ones are rare, and take normals hashed from those. A kind
    with fewer than `least` jumps a path is drawn that often. A likelihood ratio undoes that, and has the rates'
    gradient.
    """

    def __init__(self, dynamics: Dynamics, slots: int, least: float) -> None:
        self._model, self._problem, self._slots = dynamics, dynamics.problem, slots
        self._least = least / self._problem.horizon.detach().abs().clamp(min=1e-30) if least else None
        self._several = len(self._problem.jumps) > 1
        self._size = 1 + self._several + max(jumps.marks for jumps in self._problem.jumps)
        self.normals = slots * self._size

    def _draws(self, normals: Tensor) -> Iterator[Callable[[Tensor | slice], Tensor]]:
        """For each jump in turn, its normals on some of the paths."""
        for slot in normals.split(self._size):
            yield lambda rows, slot=slot: slot[:, rows]  # type: ignore[misc]

        def later(index: int, rows: Tensor | slice) -> Tensor:
            # Rounded, so that the last bits of a normal change nothing.
            cells = (normals[:, rows].detach() * 2.0**18).int()
            seeds = mix(
                cells
                + mix(torch.arange(len(cells), dtype=torch.int32, device=cells.device)).view(
                    -1, *(1,) * (cells.ndim - 1)
                )
            )
            return _hashed_normals(seeds.sum(0, dtype=torch.int32), index, self._size).to(normals.dtype)

        yield from (partial(later, index) for index in count(1))

    def _jumped(self, t: Tensor, y: Tensor, kinds: Tensor, normals: Tensor) -> Tensor:
        x = self._model.state(y)
        for kind, jumps in enumerate(self._problem.jumps):
            changed = after_jump(self._problem, jumps, t, x, normals[1 + self._several :])
            y = _in_coordinates(self._model, changed).where(kinds == kind, y)
        return y

    def __call__(self, t: Tensor, length: Tensor, y: Tensor, normals: Tensor) -> tuple[Tensor, Tensor | None]:
        """The new states, and their likelihood ratio unless that is a plain 1."""
        check, rows = self._problem.check, torch.arange(y.shape[1], device=y.device)
        some, left, log_ratio = y, torch.ones_like(y[0]), None
        for index, draw in enumerate(self._draws(normals)):
            rates, drawn = jump_rates(self._problem, t, self._model.state(some)), draw(rows if index else slice(None))
            if check:
                check_rate(rates.detach())
                if index > 2 * MAX_JUMPS:
                    raise too_many_jumps(index / left.max().neg().add(1).clamp(min=0.01).item())
            rates = rates * length
            used = rates.detach() if self._least is None else rates.maximum(self._least * length).detach() * (rates > 0)
            total = used.sum(0)
            wait = -torch.special.log_ndtr(drawn[0].detach()) / total
            jumps, kinds = wait < left, torch.zeros_like(left, dtype=torch.long)
            if self._several:
                kinds = (running_sum(used, 0)[:-1] < torch.special.ndtr(drawn[1]) * total).sum(0)
            if rates.requires_grad or self._least is not None:
                odds = rates.gather(0, kinds[None]).where(jumps, 1) / used.gather(0, kinds[None]).where(jumps, 1)
                term = odds[0].log() - (rates.sum(0) - total) * wait.where(jumps, left)
                log_ratio = term if log_ratio is None else log_ratio.index_add(0, rows, term)
            left, kinds = (left - wait).where(jumps, 0), kinds.masked_fill(~jumps, -1)
            if check and (index or len(rows) > _FEW_PATHS):  # only the paths that jumped go on
                if not len(going := jumps.reshape(len(jumps), -1).any(1).nonzero()[:, 0]):
                    break
                rows, some, left, kinds, drawn = rows[going], some[:, going], left[going], kinds[going], drawn[:, going]
            some = self._jumped(t, some, kinds, drawn)
            y = y.index_copy(1, rows, some)
            if not check and index == _UNCHECKED_JUMPS:
                y = y.masked_fill(jumps, torch.nan)
                break
        return y, None if log_ratio is None else log_ratio.exp()


class Impulses:
    """The impulses at each time of a grid. Batch items with other horizons meet them at other steps, if at all."""

    def __init__(self, dynamics: Dynamics, grid: Grid) -> None:
        self._model, problem = dynamics, dynamics.problem
        self.at: dict[int, list[tuple[Impulse, Tensor, Tensor | None]]] = defaultdict(list)
        for impulse in problem.impulses:
            for time in impulse.times:
                slack = max(
                    2 * grid.nudge, torch.finfo(time.dtype).eps * abs(time.item()) if time.is_floating_point() else 0
                )
                hits = (grid.exact_times.cpu() - time.item()).abs() <= slack
                hits[0] &= bool(grid.opens)  # else the interval before this one has had it
                first = hits & (hits.cumsum(0) == 1)
                for node in first.reshape(len(first), -1).any(1).nonzero()[:, 0].tolist():
                    mask = None if first[node].all() else moved(first[node], problem.device)
                    self.at[node].append((impulse, problem.cast(time), mask))

    def __call__(self, node: int, y: Tensor) -> Tensor:
        for impulse, time, mask in self.at[node]:
            changed = after_impulse(self._model.problem, impulse, time, self._model.state(y))
            changed = _in_coordinates(self._model, changed)
            y = changed if mask is None else changed.where(mask, y)
        return y
