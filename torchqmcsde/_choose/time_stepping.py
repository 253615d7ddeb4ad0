"""Time stepping, as methods."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._check.host import on_host, runs_on_host
from .._check.problem import Problem
from .._check.structure import structure_of
from .._engine.evaluator import Sampling
from .._judge.summary import Summary
from .._methods.method import Method, Witness
from .._methods.stepping.coordinates import ComponentKind
from .._methods.stepping.levels import GridLevels
from .._methods.stepping.refinement import RefinedGrids
from .._methods.stepping.setup import GridSetup
from .._plan.series import Series
from . import mesh as meshes

_FIRST_LOOK, _CLOSE_LOOK = 32, 256  # the fewest steps of a second opinion
_DOUBLINGS, _UNRESOLVED_DOUBLINGS = 1, 5  # past the finest grid of the run
_MOST_STEPS = 1 << 17


def grid_with(grids: GridLevels, steps: int) -> int:
    """The first that has so many, and passes over no date."""
    grid = 0
    while grids.hierarchy.steps(grid) < steps or grids.hierarchy.strides(grid):
        grid += 1
    return grid


def plain_witness(problem: Problem, breaks: torch.Tensor | None, steps: int) -> Witness:
    """The user's equation as it stands, on tamed steps."""
    setup = GridSetup(breaks=breaks, mesh=meshes.uniform(steps // 2))
    grids = GridLevels(on_host(problem) if runs_on_host(problem) else problem, "tamed", 1, setup)
    grids.mirrored = False
    return Witness(grids.on_grid(1), grids.hierarchy.steps(1))


def _unresolved(summary: Summary, corrections: list[int]) -> bool:
    """Whether two grids still take the same noise to unrelated payoffs. Their means may then agree by chance."""
    before, *_, last = (summary.sums[level].spread for level in [corrections[0], *corrections][-3:])
    payoff = torch.stack([each.spread for level, each in enumerate(summary.sums) if level not in corrections]).amax(0)
    return bool(((last > 0.4 * payoff) & (last > 0.65 * before)).any())


class TimeStepping(Method[GridSetup]):
    """Levels of one `kind`, on the grids that `design` lays out, or else on `steps` equal steps."""

    name, pilot_price = "Multilevel", 8.0
    suspicion = (
        "The grids have not resolved the equation, although they agree with one another. Start from more steps, or "
        "smooth any narrow feature of the coefficients."
    )

    def __init__(
        self, problem: Problem, kind: type[GridLevels], scheme: str, design: Callable[[], GridSetup], steps: int = 1
    ) -> None:
        super().__init__(problem)
        self._kind, self._scheme, self._design, self._steps = kind, scheme, design, steps
        self._doubted = False

    def setup(self) -> GridSetup:
        return self._design()

    def series(self, setup: GridSetup) -> GridLevels:
        return self._kind(self.problem, self._scheme, self._steps, setup)

    def fits(self, setup: GridSetup) -> bool:
        return setup.kinds is None or self.problem.bounds is not None

    def after_blow_up(self, setup: GridSetup) -> GridSetup:
        """One too rare for the pilot to see. It may also be that a component taken in logarithms does cross 0."""
        if self.problem.bounds is None and setup.kinds is not None and (setup.kinds == ComponentKind.LOG).any():
            kinds = setup.kinds.masked_fill(setup.kinds == ComponentKind.LOG, ComponentKind.PLAIN)
            setup = replace(setup, kinds=kinds, constant_noise=False)
        return setup.finer()

    def witness(self, series: Series[GridSetup], summary: Summary, sampling: Sampling, closely: bool) -> Witness | None:
        """Corrections show the bias only once the grids resolve the equation, as any do for an affine one."""
        problem = self.problem
        if not isinstance(series, RefinedGrids) or not series.hierarchy.steps(0) or len(summary.sums) < 2:
            return None
        if structure_of(problem).all_of("drift", "diffusion", problem.parts.watched_name).affine:
            return None
        steps, coordinates = _CLOSE_LOOK if closely else _FIRST_LOOK, series.hierarchy.scheme.dynamics.coordinates
        corrections = [level for level in range(len(summary.sums)) if not series.is_payoff(level)]
        finest, last = series.grid_of(corrections[-1])[0], summary.sums[corrections[-1]]
        if coordinates is not None and coordinates.found and not problem.parts.exits:  # bounds that nobody declared
            return plain_witness(problem, series.setup.breaks, max(steps, 2 * series.hierarchy.steps(finest)))

        needed = self._doubted or _unresolved(summary, corrections)
        grid = max(finest + (_UNRESOLVED_DOUBLINGS if needed else _DOUBLINGS + closely), grid_with(series, steps))
        while grid > finest + 1 and series.hierarchy.steps(grid) > _MOST_STEPS:
            grid -= 1
        if series.hierarchy.steps(grid) > _MOST_STEPS:
            return None
        # The corrections still to come fall at least as the root of the step.
        change = last.mean.abs() + (last.variance.nan_to_num(0) / summary.replicates).sqrt()
        bias = change * math.sqrt(2) ** (finest - grid) / (math.sqrt(2) - 1)
        return Witness(series.on_grid(grid), series.hierarchy.steps(grid), bias, needed)

    def after_doubt(self, setup: GridSetup, levels: int) -> GridSetup | None:
        self._doubted = True
        if self.problem.bounds is None and setup.slopes is not None:
            return replace(setup, kinds=None, slopes=None)
        finer = setup.finer(max(2, levels // 2))
        return finer if self.series(finer).hierarchy.steps(2) <= _MOST_STEPS // 2 else None
