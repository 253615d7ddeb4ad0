"""What the levels of every method share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import torch
from torch import Tensor, nn

from .._model.probe import Traits, find_traits
from .._model.problem import Problem
from .._model.state import rewinder, untouched
from .._quadrature.plan import S
from .._quadrature.series import Series


class ModelLevels(Series[S]):
    def __init__(self, problem: Problem, traits: Traits, setup: S) -> None:
        self.problem, self.traits, self.setup = problem, traits, setup
        self.batch, self.outputs = problem.batch, traits.outputs
        self.dtype, self.device = problem.dtype, problem.device

    def parameters(self) -> Iterator[Tensor]:
        for part in (self.problem.sde, self.problem.payoff):
            owner = getattr(part, "__self__", part)
            if isinstance(owner, nn.Module):
                yield from owner.parameters()

    @cached_property
    def modules(self) -> set[nn.Module] | None:
        """For compiled code, the modules that the model calls. Otherwise they are found on the way."""
        if not self.compiled:
            return None
        with torch.no_grad(), untouched(self.device) as met:
            find_traits(self.problem)
        return met

    def checkpoint(self) -> Callable[[], AbstractContextManager[None]]:
        return rewinder(self.device, self.modules)

    @property
    def compiled(self) -> bool:
        return self.problem.compiler is not None

    def eagerly(self) -> AbstractContextManager[None]:
        return self.problem.eagerly()
