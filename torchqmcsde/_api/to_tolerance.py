"""The course of a call to a tolerance, which `expectation` and `gradient` share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from .._check.call import checked_call, examine
from .._check.data import Inputs
from .._check.noise import Differentiated
from .._check.options import checked_sde
from .._check.problem import Problem
from .._check.request import Request
from .._choose.candidates import METHODS, methods_for
from .._choose.choice import Outcome
from .._choose.design import GridOptions, make_finite
from .._choose.events import EventByEvent, event_setup, only_jumps
from .._choose.mstg import refusal
from .._engine.evaluator import Sampling
from .._judge.diagnostics import conclude
from .._judge.estimate import Estimate
from .._judge.shortfall import Shortfall, explain_shortfall
from .._judge.summary import Diagnostic
from .._methods.method import Method
from .._methods.stepping.selection import SCHEME_NAMES, check_scheme
from .._model.payoffs import LogMeanExp
from .._run.accuracy import DEFAULT_RTOL
from .._support import arguments

_NEGLIGIBLE = 0.1  # of the tolerance: an effect that may be left out, and counted as bias


@contextmanager
def checked(request: Request, label: str, inputs: Inputs) -> Iterator[tuple[Problem, Sampling]]:
    arguments.choice("method", request.method, ("auto", *METHODS))
    arguments.choice("scheme", request.scheme, SCHEME_NAMES)
    arguments.function("payoff", inputs.payoff, "payoff(x)")
    if label != "expectation" and isinstance(inputs.payoff, LogMeanExp):
        raise ValueError(
            f"tq.{label} takes no LogMeanExp. Use tq.expectation or tq.FixedGrid, and `backward` for a slope."
        )
    if (reason := refusal(checked_sde(inputs.sde), inputs.payoff)) and request.method == "mstg":
        raise ValueError(reason)
    with checked_call(label, request.options, inputs, request.seed, request.deadline) as (problem, sampling):
        problem.compiler.for_single_use()
        examine(problem, sampling)
        check_scheme(request.scheme, problem)
        yield problem, sampling


def options_for(request: Request, rtol: float | None, differentiated: Differentiated, leak: float = 0.0) -> GridOptions:
    precision = _NEGLIGIBLE * (rtol or DEFAULT_RTOL)
    return GridOptions(request.scheme, True, not differentiated.diffusion, precision, leak, not any(differentiated))


def offered(
    request: Request,
    problem: Problem,
    sampling: Sampling,
    rtol: float | None,
    differentiated: Differentiated,
    events: bool = False,
    leak: float = 0.0,
) -> list[Method[Any]]:
    """For a grid, it also makes an infinite `t1` finite. `events` admits a method that has no grid."""
    sampling.clock.begin("choose")
    options = options_for(request, rtol, differentiated, leak)
    if events and request.method == request.scheme == "auto" and only_jumps(problem):
        with problem.dry_run():
            if (setup := sampling.agreed(partial(event_setup, problem))) is not None:
                return [EventByEvent(problem, setup)]
    make_finite(problem, options.precision, sampling.agreed)
    return methods_for(problem, request.method, options)


def concluded(outcome: Outcome, *choices: str, judge: Callable[[], tuple[Tensor, Tensor]] | None = None) -> Estimate:
    """`judge` gives the errors and the tolerances to speak of, if they are not the rule's own."""
    method, run, rule, (summary, _, shortfall, *_) = outcome
    series, tolerance = run.series, rule.tolerance(summary)
    if shortfall is not None:
        errors, tolerances = judge() if judge else (rule.error(summary), tolerance)
        if rule.shift is not None:
            errors, tolerances = (each / summary.value.detach().abs() for each in (errors, tolerances))
        figures = summary, errors, tolerances, series.obstacle(), method.problem.part
        # A fault that more time would have mended is not the cause.
        place = 0 if shortfall is Shortfall.SECONDS else len(summary.diagnostics)
        summary.diagnostics.insert(place, Diagnostic(summary.finite, partial(explain_shortfall, shortfall, *figures)))
    account = series.account(len(summary.sums), run.plan.levels[0].reduction, rule.sampling.clock)
    account = account._replace(choices=[*account.choices, *choices])
    return conclude(method.problem, summary, method.name, account, rule.unsure(summary, tolerance))
