"""Decides whether a result can be trusted, and tells the user when it cannot."""

import os
import sys
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._model.calls import Runaway
from .._model.linear import with_outputs
from .._model.payoffs import PathPayoff, RunningCost
from .._model.problem import Problem
from .._quadrature.estimate import ConvergenceWarning, Estimate
from .._quadrature.summary import Diagnostic, Summary
from .stepping.trial import trial_states

_OWN_CODE = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(torch.__file__) + os.sep)


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_CODE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=depth)


def non_finite_cause(problem: Problem, run: Callable[[], object]) -> FloatingPointError:
    """Repeat a run that ended in NaN or infinity, this time watching for the cause."""
    try:
        with problem.dry_run(), problem.call.watch_closely():
            run()
    except FloatingPointError as error:
        return error
    return Runaway(
        f"The estimate overflowed {problem.dtype}, although the drift, diffusion and payoff stayed finite. "
        "Rescale the problem, use float64, or let tq.expectation choose the method."
    )


def _could_vary(problem: Problem, like: Tensor) -> Tensor:
    """False for outputs that are constant for a reason: no noise reaches what they read."""
    with problem.dry_run():
        x = trial_states(problem)[-1][1]
        noisy = with_outputs((x != x[:, :1]).any(0).any(0), like.ndim - len(problem.batch))
        if isinstance(problem.payoff, PathPayoff | RunningCost):
            return noisy & with_outputs(problem.horizon != 0, like.ndim - len(problem.batch))
        # A payoff that answers to a nudge is not stuck on a flat piece.
        t1 = problem.t0 + problem.horizon
        here, nudged = (problem.final_value(t1, state) for state in (x, x + 1e-4 * (x.abs() + 1e-2)))
        assert here is not None and nudged is not None
        return noisy & ~((here - nudged).abs() > 0).all(0)


def sampling_diagnostics(problem: Problem, summary: Summary, tolerance: Tensor | float = 0.0) -> list[Diagnostic]:
    """Cases in which the spread of the replicates says nothing about the error."""
    if summary.replicates == 1:
        return []
    constant = summary.constant
    if problem.check and constant.any():
        constant = constant & _could_vary(problem, constant)
    elif not problem.check:
        constant = constant & with_outputs(problem.horizon != 0, constant.ndim - len(problem.batch))
    paths = sum(tally.paths for tally in summary.tallies)
    remedy = "Use more samples, or a payoff that is smooth where the paths go."
    return [
        Diagnostic(
            constant,
            lambda: (
                f"The payoff took the same value on all {paths:,} paths{_where(constant)}, so a rare event "
                f"may have been missed and the error bar means nothing. {remedy}"
            ),
        ),
        Diagnostic(
            rare := summary.rare & (10 * summary.size > tolerance),
            lambda: (
                f"A handful of the {paths:,} paths carry the whole estimate{_where(rare)}: a rare event or a "
                f"heavy tail, for which the error bar is unreliable. {remedy}"
            ),
        ),
        Diagnostic(
            few := summary.unguided,
            lambda: (
                f"The payoff is rare{_where(few)}, and comes about in more ways than importance sampling could follow, "
                "so some may have been missed. Split the event into parts, and estimate each."
            ),
        ),
    ]


def _where(mask: Tensor) -> str:
    if mask.numel() == 1:
        return ""
    return f" for {int(mask.sum())} of {mask.numel()} outputs, first at index {tuple(mask.nonzero()[0].tolist())}"


def conclude(
    problem: Problem, summary: Summary, method: str, tolerance: Tensor | float = 0.0, choices: str = ""
) -> Estimate:
    diagnostics = summary.diagnostics + sampling_diagnostics(problem, summary, tolerance)
    if not problem.check:
        trusted = summary.finite
        for diagnostic in diagnostics:
            trusted = trusted & ~diagnostic.mask.any()
        return summary.estimate(method, trusted)
    reason = next((diagnostic.explain() for diagnostic in diagnostics if diagnostic.mask.any()), None)
    if reason:
        warn(reason)
    return summary.estimate(method, reason is None, choices)
