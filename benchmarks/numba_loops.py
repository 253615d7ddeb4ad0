"""The plain Monte Carlo loops that a user would write in numba."""

import math

import numba
import numpy as np


@numba.njit
def heston_call(
    v0: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    t1: float,
    strike: float,
    steps: int,
    paths: int,
    seed: int,
) -> tuple[float, float]:
    """From a price of 100, by Andersen's step: the mean and its standard error."""
    np.random.seed(seed)
    h = t1 / steps
    decay = math.exp(-kappa * h)
    total = squares = 0.0
    for _ in range(paths):
        log, v = math.log(100.0), v0
        for _ in range(steps):
            mean = theta + (v - theta) * decay
            psi = xi**2 / kappa * (1 - decay) * (v * decay + theta / 2 * (1 - decay)) / mean**2
            if psi <= 1.5:
                b2 = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
                new = mean / (1 + b2) * (math.sqrt(b2) + np.random.standard_normal()) ** 2
            else:
                kept, u = 2 / (psi + 1), 1 - np.random.random()
                new = mean / kept * math.log(kept / u) if u < kept else 0.0
            area = (v + new) * (h / 2)
            log += rho / xi * (new - v - kappa * (theta * h - area)) - area / 2
            log += math.sqrt((1 - rho**2) * area) * np.random.standard_normal()
            v = new
        payoff = max(math.exp(log) - strike, 0.0)
        total += payoff
        squares += payoff**2
    return total / paths, math.sqrt((squares / paths - (total / paths) ** 2) / paths)
