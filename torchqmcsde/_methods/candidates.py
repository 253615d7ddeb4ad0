"""The methods that a call to a tolerance may choose from."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from .._model.problem import Problem
from .method import Method
from .mstg.method import StochasticGrid
from .stepping.design import Brief, refinable_setup
from .stepping.methods import TimeStepping
from .stepping.pooled import PooledGrids


def _time_stepping(problem: Problem, brief: Brief) -> Method[Any]:
    return TimeStepping(problem, PooledGrids, brief.scheme, cache(partial(refinable_setup, problem, brief)))


# By their names for `method=`, in the order to pilot them. Time stepping takes every problem, and so comes last.
METHODS: dict[str, Callable[[Problem, Brief], Method[Any]]] = {
    "mstg": lambda problem, _: StochasticGrid(problem),
    "multilevel": _time_stepping,
}


def methods_for(problem: Problem, name: str, brief: Brief) -> list[Method[Any]]:
    """A named scheme implies time stepping, and so do functions that take one time at a time."""
    if name == "auto" and (brief.scheme != "auto" or problem.sde.scalar_time):
        name = "multilevel"
    return [make(problem, brief) for each, make in METHODS.items() if name in ("auto", each)]
