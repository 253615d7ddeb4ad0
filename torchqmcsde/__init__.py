"""Expectations of stochastic differential equations, with error bars and gradients, by randomized QMC."""

from . import diffusion, interop, plot, problems
from ._expectation import expectation
from ._methods.fixed_grid import EulerMaruyama, FixedGrid
from ._methods.mstg.estimator import MSTG
from ._methods.multilevel import Multilevel
from ._methods.sampler import sample
from ._model.payoffs import PathPayoff, RunningCost
from ._model.sde import SDE
from ._quadrature.estimate import ConvergenceWarning, Estimate

__version__ = "0.1.0"

__all__ = [
    "MSTG",
    "SDE",
    "ConvergenceWarning",
    "Estimate",
    "EulerMaruyama",
    "FixedGrid",
    "Multilevel",
    "PathPayoff",
    "RunningCost",
    "diffusion",
    "expectation",
    "interop",
    "plot",
    "problems",
    "sample",
]
