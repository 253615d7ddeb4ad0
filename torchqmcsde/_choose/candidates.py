"""The methods that a call to a tolerance may choose from."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from .._check.problem import Problem
from .._methods.method import Method
from .._methods.stepping.pooled import PooledGrids
from .design import GridOptions, refinable_setup
from .mstg import StochasticGrid
from .time_stepping import TimeStepping


def _time_stepping(problem: Problem, options: GridOptions) -> Method[Any]:
    return TimeStepping(problem, PooledGrids, options.scheme, cache(partial(refinable_setup, problem, options)))


# By their names for `method=`, in the order to pilot them. Time stepping takes every problem, and so comes last.
METHODS: dict[str, Callable[[Problem, GridOptions], Method[Any]]] = {
    "mstg": lambda problem, _: StochasticGrid(problem),
    "multilevel": _time_stepping,
}


def methods_for(problem: Problem, name: str, options: GridOptions) -> list[Method[Any]]:
    """A named scheme implies time stepping, and so do functions that take one time at a time."""
    if name == "auto" and (options.scheme != "auto" or problem.sde.scalar_time):
        name = "multilevel"
    return [make(problem, options) for each, make in METHODS.items() if name in ("auto", each)]
