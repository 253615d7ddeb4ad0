"""Chooses among methods by their pilots, and runs the cheapest. If that one fails on the way, the next takes over."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from .._check.calls import BlowUp
from .._check.problem import Problem
from .._engine.deadline import OutOfTime
from .._judge.diagnostics import non_finite_cause
from .._judge.shortfall import Shortfall
from .._methods.method import Method, Unsuitable
from .._plan.plan import Plan
from .._plan.planner import Planner
from .._plan.series import Series
from .._plan.stopping import Decision
from .._run.driver import Run
from .._run.tolerance import Tolerance
from .opinion import second_opinion

_RESTARTS = 3  # each on a grid twice as fine: a state that still blows up does so by itself
_HOPEFUL = 2.5  # by which a forecast for grids, whose bias is not yet known, tends to fall short
_CLOSE = 4  # times the cheapest price
_TUNING_GAIN = 8  # what tuning may be hoped to cut the work by
_TRIAL_FORECASTS, _LEAST_TRIAL = 32, 1 << 13  # a provisional method gives way after that much work


class Candidate(NamedTuple):
    method: Method[Any]
    planner: Planner[Any]


def _likely_price(candidate: Candidate) -> float:
    return candidate.planner.price * (1 if candidate.method.provisional else _HOPEFUL)


class Outcome(NamedTuple):
    method: Method[Any]
    run: Run[Any]
    rule: Tolerance
    decision: Decision


class Choice:
    """`methods` come in the order to pilot them. `latest` has the best value so far, should time run out."""

    def __init__(self, problem: Problem, methods: Sequence[Method[Any]], rule: Tolerance) -> None:
        self._problem, self._methods, self._rule = problem, methods, rule
        self.latest: Candidate | None = None
        self._doubted: Outcome | None = None  # the last resort's result, if it did not stand

    def _surveyed(self, method: Method[Any], setup: Any) -> Candidate:
        candidate = Candidate(
            method, Planner(method.series(setup), self._rule, method.provisional and len(self._methods) > 1)
        )
        try:
            candidate.planner.survey()
        finally:
            if candidate.planner.pilot.sums and not (self.latest and self._viable(self.latest)):
                self.latest = candidate
        return candidate

    def _viable(self, candidate: Candidate) -> bool:
        pilot = candidate.planner.pilot
        summary = self._rule.judged(Decision(pilot.summary)).summary
        sound = bool(summary.finite) and self._rule.resolves(summary) and not summary.flagged
        return sound and not candidate.planner.blind and pilot.series.promising(pilot.sums)

    def _ahead(self, candidate: Candidate) -> float:
        return self._rule.tunings_ahead(candidate.planner.pilot)

    def _nearly_done(self, candidate: Candidate, price: float) -> bool:
        if self._ahead(candidate) > _TUNING_GAIN * price:
            return False
        candidate.planner.tune()
        return self._ahead(candidate) <= price

    def _best(self, candidates: Sequence[Candidate]) -> Candidate:
        """Tuning may change the order of those that are close."""
        least = min(map(_likely_price, candidates))
        for candidate in [each for each in candidates if _likely_price(each) <= _CLOSE * least]:
            candidate.planner.tune()
        return self._cheapest(candidates)

    def _candidates(self) -> Iterator[tuple[Candidate, float]]:
        """In the order to try them, each with the work after which it gives way. Advance it only in a dry run."""
        waiting, viable, last_resort = list(self._methods), list[Candidate](), None
        while waiting or viable:
            while waiting and not (viable and self._nearly_done(self._cheapest(viable), waiting[0].pilot_price)):
                method = waiting.pop(0)
                try:
                    self._rule.sampling.clock.begin("choose")
                    candidate = self._surveyed(method, self._rule.sampling.agreed(method.setup))
                except Unsuitable:
                    if len(self._methods) == 1:
                        raise
                    continue
                if last_resort is None and not (method.provisional and waiting):
                    last_resort = candidate
                viable += [candidate] if self._viable(candidate) else []
                waiting = waiting if candidate is not last_resort or candidate.planner.pilot.summary.finite else []
            if not viable or not (best := self._best(viable)).method.provisional:
                last_resort = best if viable else last_resort
                break
            viable.remove(best)
            if best is last_resort:
                break
            rivals = [candidate.planner.price for candidate in viable]
            yield best, max([_TRIAL_FORECASTS * max(best.planner.price, _LEAST_TRIAL), *rivals])
        for _ in range(1 + _RESTARTS):
            assert last_resort is not None
            last_resort.planner.tune()
            yield last_resort, math.inf
            method, setup = last_resort.method, last_resort.planner.pilot.series.setup
            safer = method.after_blow_up(setup) if self._doubted is None else method.after_doubt(setup)
            if safer is None:
                return
            last_resort = self._surveyed(method, safer)

    @staticmethod
    def _cheapest(candidates: Sequence[Candidate]) -> Candidate:
        return min(candidates, key=_likely_price)

    def _stands(self, candidate: Candidate, series: Series[Any], decision: Decision) -> bool:
        """It is flagged if a second opinion disagrees. One that fell short stands, unless paths blew up."""
        summary, rule = decision.summary, self._rule
        if decision.shortfall is Shortfall.SECONDS:
            return True
        if (decision.shortfall or summary.flagged) and series.overshot(summary.sums):
            return False
        if summary.flagged or decision.shortfall in (Shortfall.WORK, Shortfall.LEVELS):
            return True
        doubt = second_opinion(candidate.method, series, summary, rule.sampling, rule.tolerance(summary))
        if doubt is not None:
            summary.diagnostics.append(doubt)
        return doubt is None

    def _reviewed(self, candidate: Candidate, run: Run[Any], decision: Decision) -> bool:
        method, planner = candidate
        if not self._rule.might_retune(planner.pilot, decision):
            return False
        with self._rule.sampling.threads.confined(), self._problem.dry_run():
            plan = planner.revised(run.plan, run.begun, run.pace)
        if plan is not None:
            run.series = run.series if plan.setup is run.plan.setup else method.series(plan.setup)
            run.revise(plan, planner.pilot.reusable)
        return plan is not None

    def _tried(self, candidate: Candidate, plan: Plan[Any], allowance: float) -> Outcome | FloatingPointError | None:
        """Its result, or why it blew up, or None if the next candidate should take over for another reason."""
        method, planner = candidate
        whole = self._rule.for_run(series := planner.pilot.series)
        if torch.is_grad_enabled():  # the pilot's series has no graph
            series = method.series(plan.setup)
        rule = replace(whole, work=min(allowance, whole.work))
        run = Run(series, plan, planner.pilot.reusable, planner.pace)
        decision, self._doubted = run.finish(rule, partial(self._reviewed, candidate, run)), None
        if allowance < math.inf:
            exhausted = decision.shortfall in (Shortfall.WORK, Shortfall.LEVELS) and allowance < whole.work
            if exhausted or not decision.summary.finite or decision.summary.flagged:
                return None
        elif not decision.summary.finite:
            return non_finite_cause(self._problem, partial(Run(run.series, run.plan).finish, rule))
        if self._stands(candidate, run.series, decision):
            return Outcome(method, run, rule, decision)
        self._doubted = Outcome(method, run, rule, decision._replace(unsettled=None)) if allowance == math.inf else None
        return None

    def _cut_short(self, candidate: Candidate) -> Outcome:
        """With the value of its survey."""
        pilot = candidate.planner.pilot
        run = Run(pilot.series, Plan(pilot.series.setup, tuple(pilot.plans), ()))
        decision = self._rule.judged(Decision(pilot.summary, None, Shortfall.SECONDS))
        return Outcome(candidate.method, run, self._rule, decision)

    def run(self) -> Outcome:
        """It raises `OutOfTime` if there is no value at all."""
        candidates, failure = self._candidates(), FloatingPointError()
        try:
            while True:
                with self._rule.sampling.threads.confined(), self._problem.dry_run():
                    if (entry := next(candidates, None)) is None:
                        break
                    candidate, allowance = entry
                    self.latest, plan = candidate, candidate.planner.plan()
                outcome = self._tried(candidate, plan, allowance)
                if isinstance(outcome, Outcome):
                    return outcome
                if outcome is not None and not isinstance(failure := outcome, BlowUp):
                    break
        except OutOfTime:
            if self._doubted is None:
                if self.latest is None or not self.latest.planner.pilot.summary.finite:
                    raise
                return self._cut_short(self.latest)
        if self._doubted is None:
            raise failure
        return self._doubted
