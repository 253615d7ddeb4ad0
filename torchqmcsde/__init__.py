"""Expectations of stochastic differential equations, with error bars and gradients, by randomized QMC."""

from ._expectation import expectation
from ._gradient import gradient
from ._methods.fixed_grid import EulerMaruyama, FixedGrid
from ._methods.gaussian import GaussianExpectation
from ._methods.mstg.estimator import MSTG
from ._methods.multilevel import Multilevel
from ._methods.sampler import sample
from ._model.events import Impulse, Jumps
from ._model.payoffs import FirstExit, PathPayoff, RunningCost, RunningMax
from ._model.sde import SDE
from ._quadrature.estimate import Estimate
from ._quantile import quantile
from ._support.warning import ConvergenceWarning

# isort: split
from . import diffusion, interop, plot, problems  # they build on the names above

__version__ = "0.1.0"

__all__ = [
    "MSTG",
    "SDE",
    "ConvergenceWarning",
    "Estimate",
    "EulerMaruyama",
    "FirstExit",
    "FixedGrid",
    "GaussianExpectation",
    "Impulse",
    "Jumps",
    "Multilevel",
    "PathPayoff",
    "RunningCost",
    "RunningMax",
    "diffusion",
    "expectation",
    "gradient",
    "interop",
    "plot",
    "problems",
    "quantile",
    "sample",
]
