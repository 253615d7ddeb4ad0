"""What the levels of every method share."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

import torch
from torch import Tensor, nn

from .._model.payoffs import FirstExit, RunningMax
from .._model.probe import Traits, find_traits
from .._model.problem import Problem
from .._model.state import Contexts, rewinder, untouched
from .._model.substitution import as_now, substituted
from .._quadrature.plan import S
from .._quadrature.series import Series
from .black_box import Regression


class ModelLevels(Series[S]):
    def __init__(self, problem: Problem, traits: Traits, setup: S) -> None:
        self.problem, self.traits, self.setup = problem, traits, setup
        self.batch, self.outputs = problem.batch, traits.outputs
        self.dtype, self.device, self.budget = problem.dtype, problem.device, problem.budget

    @abstractmethod
    def for_problem(self, problem: Problem) -> "ModelLevels[S]":
        """The same levels, for a problem of the same shape."""

    def parameters(self) -> Iterator[Tensor]:
        return map(substituted, self.problem.parameters())

    @cached_property
    def modules(self) -> set[nn.Module] | None:
        """For compiled code, the modules that the model calls. Otherwise they are found on the way."""
        if not self.compiled:
            return None
        with torch.no_grad(), untouched(self.device) as met:
            find_traits(self.problem)
        return met

    @cached_property
    def repeating(self) -> Contexts:
        """For evaluations that are repeated in a backward pass."""
        restored, device, modules = as_now(self.problem.sde, self.problem.payoff), self.device, self.modules

        @contextmanager
        def context() -> Iterator[None]:
            with restored(), untouched(device, modules):
                yield

        return context

    def with_fitted_slopes(self, run: Callable[[int], object], cost: float) -> AbstractContextManager[None] | None:
        return (
            None
            if isinstance(self.problem.payoff, FirstExit | RunningMax)
            else Regression(self.problem).fitted(run, cost)
        )

    def checkpoint(self) -> Contexts:
        return rewinder(self.repeating, self.device)

    @property
    def compiled(self) -> bool:
        return self.problem.compiler is not None

    def eagerly(self) -> AbstractContextManager[None]:
        return self.problem.eagerly()
