"""What the levels of every method share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from torch import Tensor, nn

from .._model.probe import Traits
from .._model.problem import Problem
from .._model.state import rewinder
from .._quadrature.ladder import Ladder


class ModelLevels(Ladder):
    def __init__(self, problem: Problem, traits: Traits) -> None:
        self.problem, self.traits = problem, traits
        self.batch, self.outputs = problem.batch, traits.outputs
        self.dtype, self.device = problem.dtype, problem.device

    def parameters(self) -> Iterator[Tensor]:
        for part in (self.problem.sde, self.problem.payoff):
            owner = getattr(part, "__self__", part)
            if isinstance(owner, nn.Module):
                yield from owner.parameters()

    def checkpoint(self) -> Callable[[], AbstractContextManager[None]]:
        return rewinder(self.device)

    def eagerly(self) -> AbstractContextManager[None]:
        return self.problem.eagerly()
