"""Time stepping, as methods."""

from collections.abc import Callable
from dataclasses import replace

from .._check.problem import Problem
from .._methods.method import Method
from .._methods.stepping.coordinates import ComponentKind
from .._methods.stepping.levels import GridLevels
from .._methods.stepping.setup import GridSetup


class TimeStepping(Method[GridSetup]):
    """Levels of one `kind`, on the grids that `design` lays out, or else on `steps` equal steps."""

    name, pilot_price = "Multilevel", 8.0

    def __init__(
        self, problem: Problem, kind: type[GridLevels], scheme: str, design: Callable[[], GridSetup], steps: int = 1
    ) -> None:
        super().__init__(problem)
        self._kind, self._scheme, self._design, self._steps = kind, scheme, design, steps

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
