"""A few paths that find how fast the domain empties: which steps that asks for, and where an endless run may stop."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._check.data import ExitTimes
from .._check.problem import Problem
from .._check.rough_paths import normals, scouting
from .._methods.stepping.carry import Carry
from .._methods.stepping.dynamics import dynamics_for
from .._methods.stepping.event_functions import EventFunction
from .._methods.stepping.grid import Grid, Timeline
from .._methods.stepping.scan import Given, scan
from .._methods.stepping.schedule import Schedule
from .._methods.stepping.schemes import Midpoint
from .._methods.stepping.setup import GridSetup
from .._methods.stepping.transition import Transition
from .linearization import Linearization

_PATHS, _MOST_NUMBERS = 256, 1 << 17  # they give a stage's loss to about 6%
# The steps' errors count as much as the paths that are left, so steps grow as the cube root of that share falls.
_FIRST_HAZARD, _MOST_HAZARD = 1.2, 4.0  # the log of the factor by which a stage, of two steps, may thin the paths
_SUBSTEPS = 4  # taken in a stage, so that the end is placed by a fair measure of the paths left
_MOST_STAGES, _MOST_HALVINGS = 400, 5  # the last 1/32 of the paths are too few to sort
_SHORTEST = 1e-9  # of a step, so that a start on a wall ends the search


class _Ensemble:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._scheme = problem, Midpoint(dynamics_for(problem, GridSetup()))
        self._transition, self._generator = Transition(self._scheme), np.random.default_rng(0)
        self._paths = max(16, min(_PATHS, _MOST_NUMBERS // (problem.d * math.prod(problem.batch))))
        self.y = self._scheme.dynamics.start(self._normals(problem.start_dimension))

    def _normals(self, *shape: int) -> Tensor:
        return normals(self._scheme.dynamics.problem, self._generator, *shape, self._paths)

    def tried(self, begin: float, end: float) -> tuple[Carry, Tensor]:
        """One stage on, with the size of the payoff that it adds."""
        transition = self._transition
        schedule = Schedule(transition, Grid(Timeline.between(self.problem, begin, end, False), (_SUBSTEPS,)))
        increments = self._normals(_SUBSTEPS, self._scheme.channels) * schedule.grid.roots
        extras = self._normals(_SUBSTEPS, transition.extras) if transition.extras else None
        carry = scan(Given(schedule, increments, extras), [self.y], scouting(schedule.work, self.y))[0].carry
        gain = (
            torch.zeros_like(self.y[0])
            if carry.cost is None
            else carry.cost.abs().reshape(-1, *self.y.shape[1:]).sum(0)
        )
        return carry, gain.nan_to_num(0).mean(0)

    def starts_inside(self) -> Tensor:
        return (EventFunction(self._scheme.dynamics)(self.problem.t0, self.y) > 0).all(0).all(0)

    def keep(self, y: Tensor, weights: Tensor) -> None:
        """The survivors take the places of the others."""
        totals = (weights + 1e-30).double().cumsum(0).movedim(0, -1).contiguous()
        marks = (torch.arange(self._paths, device=y.device) + 0.5) / self._paths * totals[..., -1:]
        self.y = y.gather(1, torch.searchsorted(totals, marks).clamp(max=self._paths - 1).movedim(-1, 0).expand_as(y))

    def stable_step(self, time: float, step: float) -> float:
        local = Linearization(self._scheme.dynamics, time, self.y[:, :32], step, self.y.abs().mean(1, True))
        return 1 / max(1e-300, abs(local.rates).max(initial=0), 2 * local.noise_rate, local.jump_rate)


def _stages(ensemble: _Ensemble, last: float) -> Iterator[tuple[float, float, Tensor, Tensor]]:
    """Each stage's end and step, the chance of being inside then, and the payoff that it added."""
    time, step, survival = 0.0, 0.5, torch.ones_like(ensemble.y[0, 0])
    for stage in range(4 * _MOST_STAGES):
        if stage % 4 == 0:
            stable = ensemble.stable_step(time, step)
        step = min(step, stable, (last - time) / 2)
        carry, gain = ensemble.tried(time, time + 2 * step)
        assert carry.weight is not None
        weights = carry.weight.where(carry.y.isfinite().all(0), 0).nan_to_num(0)
        kept = weights.mean(0)
        allowed = (_FIRST_HAZARD * survival.pow(-1 / 3)).clamp(max=_MOST_HAZARD)
        losses = -kept.clamp(min=1e-9).log() / allowed * (survival > 1e-9)
        if not time:  # what leaves at once, however short the step, sets no limit
            losses = losses * ensemble.starts_inside()
        if (loss := losses.max().item()) > 1 and step > max(_SHORTEST, time / 64):
            step /= min(2, 1.2 * loss)
            continue
        ensemble.keep(carry.y, weights)
        time, gain, survival = time + 2 * step, gain * survival, survival * kept
        yield time, step * (2 if time == last and not stage and loss < 0.5 else 1), survival, gain
        step *= min(2, 0.9 / max(loss, 1e-9))


def _thinning(stages: list[tuple[float, float]], shares: list[float]) -> tuple[float, ...]:
    """The error of n sorted paths falls about as 1/n, so their number should follow share^(2/3)."""
    ahead = np.maximum.accumulate(shares[::-1])[::-1]
    limits = (2 ** (-1.5 * halvings) for halvings in range(1, _MOST_HALVINGS + 1))
    return tuple(stages[(ahead < limit).argmax()][0] for limit in limits if ahead[-1] < limit)


def exit_times(problem: Problem, precision: float, endless: bool) -> ExitTimes:
    """Until the horizon, or until less than `precision` of the paths and of the payoff is left."""
    stages, total, settled, shares = [], torch.zeros((), device=problem.device), (0.0, 0), list[float]()
    for end, step, survival, gain in _stages(_Ensemble(problem), math.inf if endless else 1.0):
        stages.append((end, step))
        total = total + gain
        shares.append(survival.maximum((gain / total).nan_to_num(0) / 4).max().item())
        if not (done := bool((gain <= 4 * precision * total).all())) or not total.any():
            settled = end, len(stages)
        if (survival.max() <= precision and done) or (not endless and end > 1 - 1e-9):
            return ExitTimes(stages, _thinning(stages, shares))
        if len(stages) >= _MOST_STAGES or end > 64 * settled[0] or end > 1e12 * stages[0][0]:
            break
    if not endless:
        return ExitTimes(stages)
    stages = stages[: min(settled[1] + 1, _MOST_STAGES // 4)]
    return ExitTimes(
        stages,
        (),
        f"Some paths may never exit: a share of {survival.max():.2g} was still inside after a time of {end:.3g}. The "
        f"value counts only the first {stages[-1][0]:.3g}, and the true one may be larger, or infinite. Give a finite "
        "t1.",
    )
