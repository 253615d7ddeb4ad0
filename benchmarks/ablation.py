"""Switches each heuristic off in turn, on the everyday problems and the paper's.

One that earns nothing should go. Work is counted, not timed: paths times their cost, plus a charge for each pass's
calls to torch, pilots included. A row's work varies up to fourfold with the seed, so try more seeds before a deletion.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

from common import options, table
from everyday import LOOSEN, miss
from everyday_events import events
from everyday_problems import Row, diffusions

import torchqmcsde as tq
from torchqmcsde._engine.evaluator import Evaluator

# By name: what to replace, and with what.
FOR_SPEED: dict[str, tuple[str, Any]] = {
    "trials of a shift": ("_plan.race._SHIFT", 0.0),
    "later heats of a race": ("_plan.race._LAST_COUNT", 0),
    "tuning between rounds": ("_run.tolerance.Tolerance.might_retune", lambda *_: False),
    "rotation": ("_plan.pilot.Pilot._rotation", lambda *_: None),
    "shared variances": ("_run.forecast._shared", lambda noise, _: noise),
    "hope for a small bias": ("_methods.stepping.extrapolation._CLEAR", 0.0),
    "no tuning of minor levels": ("_run.tolerance._MINOR_LEVEL", math.inf),
    "tuning a cheaper level instead": ("_run.tolerance._TYPICAL_DIMENSION", math.inf),
    "sorting exits at once": ("_methods.stepping.pooled.PooledGrids.sorts_first", False),
    "larger surveys of small states": ("_methods.stepping.pooled._SMALL_WIDTH", 0),
    "mirrored paths": ("_methods.stepping.levels.GridLevels.mirrored", False),
    "thinning of exits": ("_choose.exit_times._MOST_HALVINGS", 0),
    "exact linear steps for exits": ("_choose.design.with_exact_drift", lambda _, setup: setup),
    "striding over dates": ("_choose.mesh.stride_doublings", lambda *_: 0),
}
FOR_COVERAGE: dict[str, tuple[str, Any]] = {
    "the margin for stopping early": ("_run.accuracy._MARGIN", 1.0),
    "levels that check each other": ("_methods.stepping.pooled._CONTRADICTION", 1e9),
    "the error that replicates hide": ("_methods.stepping.refinement.unseen_error", lambda sums, _: 0 * sums.mean),
}
SLOW = ("15 years", "spin", "reverse", "double well")  # these rows would take most of the time


def measured(row: Row, loosen: float, seed: int) -> tuple[float, float]:
    """The work, and the error in tolerances, which is NaN for a flagged run."""
    work, read = [1.0], Evaluator.read

    def counted(evaluator: Evaluator, chunk: Any) -> Any:
        calls = evaluator.integrand.call_points(1) * max(evaluator.levels[index].cost for index, _ in chunk)
        work.append(evaluator.size(chunk).cost + calls)
        return read(evaluator, chunk)

    with patch.object(Evaluator, "read", counted):
        estimate = row.solve(loosen, seed=seed, max_seconds=20)
    return sum(work), miss(row, estimate, loosen) if estimate.converged else math.nan


def compare(switches: dict[str, tuple[str, Any]], rows: list[Row], loosen: float, seeds: int) -> None:
    def runs() -> list[tuple[float, float]]:
        return [measured(row, loosen, seed) for row in rows for seed in range(seeds)]

    def line(name: str, found: list[tuple[float, float]]) -> tuple[Any, ...]:
        ratios = [new[0] / old[0] for new, old in zip(found, usual, strict=True)]
        misses = [error for _, error in found if not math.isnan(error)]
        changed, outside = sum(ratio != 1 for ratio in ratios), sum(error > 1 for error in misses)
        work = statistics.geometric_mean(ratios), min(ratios), max(ratios)
        return name, changed, *work, outside, max(misses), len(found) - len(misses)

    def lines() -> Iterator[tuple[Any, ...]]:
        yield line("nothing", usual)
        for name, (target, value) in switches.items():
            with patch(f"torchqmcsde.{target}", value):
                yield line(name, runs())

    usual = runs()
    header = ["switched off", "runs changed", "work", "least", "most", "outside tolerance", "worst error", "flagged"]
    table(
        f"{len(usual)} runs at {loosen:g} times the tolerances. Work is the geometric mean of the ratios.",
        header,
        lines(),
    )


def main(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", tq.ConvergenceWarning)
    rows = [row for row in diffusions() + events() if not any(part in row.name for part in SLOW)]
    for problem, atol in ((tq.problems.paper_1d(), 4e-7), (tq.problems.paper_basket(4), 1e-4)):
        rtol = atol / problem.reference
        rows.append(Row(problem.name, problem.sde, problem.payoff, problem.x0.tolist(), 1.0, problem.reference, rtol))
    rows = rows[:1] if arguments.quick else rows
    if "speed" in arguments.only:
        compare(FOR_SPEED, rows, 1, 1)
    if "coverage" in arguments.only:
        compare(FOR_COVERAGE, rows, LOOSEN, 1 if arguments.quick else 6)


if __name__ == "__main__":
    main(options(__doc__, ["speed", "coverage"]))
