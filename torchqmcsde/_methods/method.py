"""The interface behind which methods are peers."""

from abc import ABC, abstractmethod
from typing import Generic

from .._check.problem import Problem
from .._plan.plan import S
from .._plan.series import Series


class Unsuitable(ValueError):
    """This method cannot take the problem, although another can."""


class Method(ABC, Generic[S]):
    """One way to turn a problem into a series of levels."""

    name: str
    pilot_price = 1.0  # of its setup and survey, in tunings: a rival with less work ahead is not challenged
    provisional = False  # whether its pilot may miss a fault, so that its run is only a trial while it has rivals

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def setup(self) -> S:
        """The choices made before any level runs. It raises `Unsuitable` if the method does not apply."""

    @abstractmethod
    def series(self, setup: S) -> Series[S]: ...

    def fits(self, setup: S) -> bool:
        """Whether a setup that was made earlier can still serve."""
        return True

    def after_blow_up(self, setup: S) -> S | None:
        """A safer setup, if there is one."""
        return None
