"""Plans and runs a sum of levels whose length is chosen from the levels themselves."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .allocation import allocate, power_of_two_below
from .chunks import Share
from .engine import integrate
from .evaluator import Sampling
from .integrand import Integrand
from .pilot import Pilot, output_scale
from .plan import Plan
from .summary import Summary
from .tally import Tally

BIAS_SHARE = 0.3  # levels are added until the bias is this part of the error


class Series(Integrand):
    """An integrand that can say, from its levels, how much the missing ones would add."""

    shallowest = 0  # the range of the highest level, when it is chosen from the data
    deepest = 0

    @abstractmethod
    def summarize(self, tallies: Sequence[Tally], error: Tensor | None = None) -> Summary:
        """`error` stands in for the standard error where the replicates give none."""

    def diverges(self, tallies: Sequence[Tally]) -> bool:
        """Whether more levels would only make things worse."""
        return False

    def load(self, level: int, levels: int) -> float:
        """How much a level's variance counts toward the whole error: more than 1 if it blurs the bias too."""
        return 1.0

    def usable(self, tallies: Sequence[Tally]) -> int:
        """How many of the levels to keep. Those that overflowed by diverging are of no use."""
        return len(tallies)

    def wants_more(self, tallies: Sequence[Tally], error: Tensor) -> bool:
        """Whether another level is needed, and could help, to bring the bias well under `error`."""
        if len(tallies) > self.deepest or self.diverges(tallies):
            return False
        summary = self.summarize(tallies, error if len(tallies[0].sums) == 1 else None)
        assert summary.evident_bias is not None
        return bool((summary.evident_bias > BIAS_SHARE * error + summary.rounding).any())


class Request(NamedTuple):
    samples: int
    levels: int | None  # the highest level; None chooses it


def _counts(pilot: Pilot, samples: int, replicates: int) -> tuple[int, ...]:
    least = power_of_two_below(min(64 / replicates, samples / 64))  # enough to see a level's size
    return tuple(allocate(pilot.plans, pilot.costs, samples, least))


def _expected_error(plan: Plan, tallies: Sequence[Tally], replicates: int) -> Tensor:
    return output_scale(tallies).nan_to_num(posinf=0) * plan.error / replicates**0.5


def make_plan(series: Series, sampling: Sampling, request: Request, signature: str, setup: dict[str, Tensor]) -> Plan:
    pilot = Pilot(series, sampling)
    survey = min(64, max(2, request.samples // 8))

    def current() -> Plan:
        counts = _counts(pilot, request.samples, sampling.replicates)
        return Plan(signature, tuple(pilot.plans), counts, setup)

    def deepen() -> None:
        while request.levels is None and series.wants_more(
            pilot.tallies, _expected_error(current(), pilot.tallies, sampling.replicates)
        ):
            pilot.survey(len(pilot.tallies), survey)
        if request.levels is None:
            pilot.drop_from(series.usable(pilot.tallies))

    pilot.survey(series.shallowest if request.levels is None else request.levels, survey)
    deepen()
    if not series.diverges(pilot.tallies):
        pilot.refine(current().counts)
        deepen()
    return current()


def run_plan(series: Series, plan: Plan, sampling: Sampling, extend: bool) -> Summary:
    """With `extend`, add levels while the bias matters: the model may have changed since the pilot."""
    shares = plan.shares(jittered=sampling.replicates > 1 and sampling.points != "iid")
    tallies = integrate(series, shares, sampling, profiled=sampling.replicates > 1 or series.deepest > 0)
    if not series.deepest:
        return series.summarize(tallies)
    while True:
        error = None if sampling.replicates > 1 else _expected_error(plan, tallies, 1)
        summary = series.summarize(tallies[: series.usable(tallies)] if extend else tallies, error)
        if not (extend and series.wants_more(tallies, summary.stderr if error is None else error)):
            return summary
        level, last = len(tallies), tallies[-1].count
        count = max(last // 4, min(last, 64 // sampling.replicates), 1)
        tallies += integrate(series, [Share(level, count, level)], sampling)
