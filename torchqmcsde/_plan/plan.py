"""What a pilot learned."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor
from typing_extensions import Self

from .._engine.chunks import Allocation
from .._engine.reduction import PLAIN, VarianceReduction

WEIGHTED_COUNT = 32  # with fewer points, dividing by the weights drawn would add a noticeable bias
FALLING_RATE = 1.3  # the most that a variance is taken to rise by, with fewer points than were measured


@dataclass(frozen=True)
class LevelPlan:
    """A level's change of variable, and the error to expect of it."""

    reduction: VarianceReduction = PLAIN
    variance: float = 0.0  # of one replicate with `measured_at` points, relative to the outputs' scale
    measured_at: int = 1
    rate: float = 1.0  # the variance falls as points^-rate

    def variance_at(self, count: float) -> float:
        rate = self.rate if count > self.measured_at else min(self.rate, FALLING_RATE)
        return self.variance * (self.measured_at / count) ** rate

    def allocation(self, level: int, count: int, jittered: bool) -> Allocation:
        """The level's first `count` points.

        A payoff with a step along the first coordinate would give every replicate one of two values, and
        often the same one, which hides the error. Shifting each replicate by a few strata spreads them out.
        """
        if count < WEIGHTED_COUNT or self.reduction.sorting:
            return Allocation(level, count, level, reduction=PLAIN if self.reduction.widened else self.reduction)
        return Allocation(level, count, level, reduction=self.reduction, jitter=min(0.25, 16 / count) * jittered)


def for_one_call(default: Any) -> Any:
    """A field of a setup that only a call to a tolerance sets, and that is never stored."""
    return field(default=default, metadata={"stored": False})


@dataclass(frozen=True, eq=False)
class Setup:
    """A method's own choices. Its fields hold numbers, strings, tuples of those, and tensors on the CPU."""

    @classmethod
    def from_format_1(cls, tensors: Mapping[str, Tensor]) -> Self:
        return cls(**tensors)


S = TypeVar("S", bound=Setup)


@dataclass(frozen=True)
class Plan(Generic[S]):
    """Everything in a plan may be stale: it then costs accuracy, never correctness."""

    setup: S
    levels: tuple[LevelPlan, ...]
    counts: tuple[int, ...]  # of the first round
    signature: str = ""  # the sizes and settings that it fits

    @property
    def error(self) -> float:
        """The standard error to expect of one replicate, relative to the outputs' scale."""
        return sum(level.variance_at(n) for level, n in zip(self.levels, self.counts, strict=True)) ** 0.5
