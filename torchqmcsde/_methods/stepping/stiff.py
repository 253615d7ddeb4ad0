"""Meshes for exponential and implicit steps, where explicit ones would be too many."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._model.payoffs import RunningCost
from . import exponential, implicit
from . import mesh as meshes
from .local import Neighbourhood
from .schemes import Scheme
from .scout import Limit, Scout
from .setup import GridSetup, Mesh
from .stability import resolving_steps

_SCOUT_STEPS = 512  # a stiff scheme that needs many more is no cure
_IMPLICIT_WEIGHT = 16  # explicit steps that one implicit step is worth, at its higher cost and lower order
_LONGEST_WINDOW = 128  # explicit steps before an observation
_LONGEST_IMPLICIT = 0.25  # of the horizon: at order 1, fewer steps show no trend to extrapolate


@dataclass
class Demands:
    """What any mesh must serve. Times are fractions of the horizon."""

    scheme_for: Callable[[GridSetup], Scheme]
    marks: Sequence[float]  # where a coefficient may change suddenly
    observed: Sequence[float]
    in_time: Mesh  # the steps that the coefficients' changes in time allow
    precision: float  # the relative effect that may be neglected
    noise_limit: Limit

    @property
    def steady(self) -> bool:
        return self.in_time == meshes.uniform(1)

    def mesh(self, scout: Scout) -> Mesh:
        return meshes.finest_of(scout.mesh(self.steady and not self.marks), self.in_time)


def _neglected(scout: Scout, since: float = 0.0) -> float:
    stops = [stop for stop in scout.stops if stop.end > since]
    return max((stop.around.neglected(stop.step, scout.size) for stop in stops[:: -max(1, len(stops) // 4)]), default=0)


class _Residual:
    """The step limit of the exponential scheme: what its matrix leaves of the drift must change slowly."""

    def __init__(self, scheme: Scheme, setup: GridSetup, demands: Demands) -> None:
        assert setup.linear_part is not None
        problem, self._demands = scheme.dynamics.problem, demands
        matrix = exponential.linear_part(scheme.dynamics, setup.linear_part) * problem.horizon[..., None, None]
        self._matrix = matrix.nan_to_num(0, 0, 0).movedim((-2, -1), (0, 1))[:, :, None]
        rates = np.linalg.eigvals(self._matrix.flatten(2).permute(2, 0, 1).numpy())
        self.radius = max(1.0, abs(rates).max())
        self._period = 1 / max(1.0, abs(rates.imag[abs(rates.imag) > abs(rates.real)]).max(initial=0))
        self._rounding = torch.finfo(problem.dtype).eps ** 0.45
        self.exact = scheme.exact_noise and not (isinstance(problem.payoff, RunningCost) or problem.jumps)

    def rate(self, around: Neighbourhood) -> float:
        excess = ((around.jacobians - self._matrix).abs() - self._rounding * self._matrix.abs().amax(1, True)).relu()
        sizes = around.y.std(1, keepdim=True) + 0.1 * around.size
        sizes = sizes + 1e-3 * sizes.amax(0) + 1e-30
        return ((excess * sizes).sum(1) / sizes).nan_to_num(0, 0).max().item()

    def __call__(self, around: Neighbourhood) -> float:
        rate = self.rate(around)
        self.exact = self.exact and rate == 0
        return min(1 / max(1.0, rate), self._demands.noise_limit(around), 1.0 if self.exact else self._period)


def _with_linear_part(explicit: Scout, plain: GridSetup) -> GridSetup:
    x = explicit.scheme.dynamics.state(explicit.y[:, ::2]).flatten(1).double()
    centre, spread = x.mean(1), x.std(1)
    widths = spread + 0.01 * centre.abs()
    return replace(plain, linear_part=torch.stack([centre, widths + 0.01 * widths.max() + (widths.max() == 0)]))


def with_exact_drift(explicit: Scout, setup: GridSetup, demands: Demands) -> GridSetup:
    """The same mesh with exponential steps, if the equation is linear, so that they add no bias of their own."""
    if setup.kinds is not None or not (explicit.scheme.dynamics.constant and explicit.stops[-1].around.rates.any()):
        return setup
    residual = _Residual(demands.scheme_for(linear := _with_linear_part(explicit, setup)), linear, demands)
    return linear if all(residual.rate(stop.around) == 0 for stop in explicit.stops[-4:]) else setup


def exponential_setup(explicit: Scout, plain: GridSetup, demands: Demands, rival: float) -> GridSetup | None:
    """If it takes clearly fewer than `rival` steps. `plain` has no change of coordinates."""
    model = explicit.scheme.dynamics
    if model.problem.d > exponential.LARGEST_STATE:
        return None
    setup = _with_linear_part(explicit, plain)
    scheme = demands.scheme_for(setup)
    residual = _Residual(scheme, setup, demands)
    here = Neighbourhood(
        scheme.dynamics,
        explicit.stops[-1].around.fraction,
        model.state(explicit.y),
        explicit.stops[-1].step,
        model.state(explicit.y).abs().mean(1, True),
    )
    if 1 / residual(here) > min(rival / 2, 16 * _SCOUT_STEPS) and not residual.exact:
        return None
    scout = Scout(scheme, residual, demands.marks).run(
        min(4 * _SCOUT_STEPS, math.ceil(rival / 2) + 8) + len(demands.marks)
    )
    mesh, neglected = demands.mesh(scout), 0.0
    if not (exact := residual.exact and demands.steady):
        if not scheme.exact_noise and (neglected := _neglected(scout)) > demands.precision:
            mesh, neglected = meshes.resolved(mesh, 0, 1, 4 / residual.radius), 0.0
        for mark in (0.0, *demands.marks):
            mesh = meshes.graded(mesh, mark, 2 / residual.radius, -4)
        for mark in demands.observed:
            mesh = meshes.graded(mesh, mark, 1 / residual.radius, 3)
        mesh = meshes.simplified(mesh)
    numbers = (len(mesh) + len(demands.observed)) * model.problem.d**2 * math.prod(model.problem.batch)
    if not scout.finished or (2 * meshes.count(mesh) > rival and not exact) or numbers > 1 << 24:
        return None
    return replace(setup, mesh=mesh, neglected=neglected)


def _implicit_limit(around: Neighbourhood) -> float:
    """Each mode must be resolved, unless it decays by itself."""
    rates = around.rates
    steps = resolving_steps(rates, 1) / 2
    return min(_LONGEST_IMPLICIT, steps[(-rates.real < abs(rates) / 4)].min(initial=1))


def _memory(scout: Scout, precision: float) -> float:
    """The time in which the paths forget where they were: 1 or more if they do not."""
    rates = [(-stop.around.rates.real.max(1), stop.around.noise_rate) for stop in scout.stops[len(scout.stops) // 4 :]]
    if any(not decays.size or decays.min() < 0 for decays, _ in rates):
        return 1.0
    return math.log(1 / precision) / max(1e-9, min(np.quantile(decays, 0.25) - noise for decays, noise in rates))


def implicit_setup(explicit: Scout, base: GridSetup, demands: Demands, rival: float) -> GridSetup | None:
    """If it takes less work than `rival` explicit steps."""
    problem, window_step = explicit.scheme.dynamics.problem, min(stop.step for stop in explicit.recent)
    limit = lambda around: min(_implicit_limit(around), demands.noise_limit(around))
    if problem.d > implicit.LARGEST_STATE or problem.sde.jumps:
        return None
    if min(_implicit_limit(stop.around) for stop in explicit.recent) < _IMPLICIT_WEIGHT * window_step:
        return None
    scheme = demands.scheme_for(replace(base, mesh=meshes.uniform(1, implicit=True)))
    scout = explicit.switched(scheme, limit).run(explicit.steps + _SCOUT_STEPS)
    window_step = min(window_step, explicit.limit(scout.stops[-1].around))
    window, mesh = _memory(scout, demands.precision / 8), meshes.uniform(1, implicit=True)
    neglected = demands.precision / 8
    if window * len(demands.observed) > 0.5 or isinstance(problem.payoff, RunningCost):
        window, neglected = _LONGEST_WINDOW / 8 * window_step, _neglected(scout, explicit.fraction)
        mesh = meshes.finest_of(_mixed(explicit, scout), demands.in_time)
        for mark in demands.observed:
            mesh = meshes.graded(mesh, mark - window, 2 * window, 3)
    for mark in demands.observed:
        mesh = meshes.resolved(mesh, mark - window, mark, window_step, explicit=True)
    mesh = meshes.simplified(mesh)
    if not scout.finished or neglected > demands.precision or meshes.count(mesh, _IMPLICIT_WEIGHT) > rival:
        return None
    return replace(base, mesh=mesh, neglected=neglected)


def _mixed(explicit: Scout, scout: Scout) -> Mesh:
    """The scout's steps, with explicit ones wherever those are no dearer."""
    parts, before = [], math.inf
    for index, stop in enumerate(scout.stops):
        own, step = explicit.limit(stop.around), stop.step
        stiff = index >= len(explicit.stops) and step > _IMPLICIT_WEIGHT / 4 * min(own, before)
        parts.append((stop.end, step if stiff else min(step, own, before), stiff))
        before = own
    return tuple(parts)
