"""What the levels of every method share."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

from torch import Tensor

from .._check.problem import Problem
from .._check.substitution import as_now, reachable_modules, substituted
from .._model.payoffs import ContinuousPayoff
from .._plan.plan import S
from .._plan.series import Series
from .._support.side_effects import Contexts, rewinder, untouched
from .black_box import Regression


class ModelLevels(Series[S]):
    def __init__(self, problem: Problem, setup: S) -> None:
        self.problem, self.setup = problem, setup
        self.batch, self.outputs = problem.batch, problem.traits.outputs
        self.dtype, self.device, self.budget = problem.dtype, problem.device, problem.budget

    @abstractmethod
    def for_problem(self, problem: Problem) -> "ModelLevels[S]":
        """The same levels, for a problem of the same shape."""

    def parameters(self) -> Iterator[Tensor]:
        return map(substituted, self.problem.parameters())

    @cached_property
    def repeating(self) -> Contexts:
        """For evaluations that are repeated in a backward pass."""
        roots, device = [self.problem.sde, self.problem.payoff], self.device
        restored, modules = as_now(*roots), reachable_modules(roots) if self.compiled else None

        @contextmanager
        def context() -> Iterator[None]:
            with restored(), untouched(device, modules):
                yield

        return context

    def with_fitted_slopes(self, run: Callable[[int], object], cost: float) -> AbstractContextManager[None] | None:
        return None if isinstance(self.problem.payoff, ContinuousPayoff) else Regression(self.problem).fitted(run, cost)

    def checkpoint(self) -> Contexts:
        return rewinder(self.repeating, self.device)

    @property
    def compiled(self) -> bool:
        return self.problem.compiler is not None

    def eagerly(self) -> AbstractContextManager[None]:
        return self.problem.eagerly()
