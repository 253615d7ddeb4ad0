"""A Heston surface of 160 options in one call, and then one option under 200 models in another."""

import sys
import time

import torch
from torch import Tensor

import torchqmcsde as tq

QUICK = "--quick" in sys.argv
ATOL, MODELS = (0.2, 8) if QUICK else (0.02, 200)


def heston(kappa: Tensor | float, theta: Tensor | float, xi: Tensor | float, rho: Tensor | float) -> tq.SDE:
    """Each parameter is a number, or has an entry for each batch item."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        price, variance = x.unbind(-1)
        return torch.stack([torch.zeros_like(price), kappa * (theta - variance)], -1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        price, variance = x.unbind(-1)
        return torch.stack([variance.sqrt() * price, xi * variance.sqrt()], -1)

    return tq.SDE(drift, diffusion, correlation=[[1, rho], [rho, 1]], lower=0.0)


start = torch.tensor([100.0, 0.04], dtype=torch.float64)

# The dates and the strikes are axes of one payoff, so all the options share their paths.
months, strikes = [1, 3, 6, 9, 12, 18, 24, 36], torch.linspace(65, 141, 20, dtype=torch.float64)
sides = torch.where(strikes < 100, -1.0, 1.0)  # puts below the spot, and calls above it
options = tq.PathPayoff(lambda xs: (sides * (xs[..., :1] - strikes)).relu(), [month / 12 for month in months])
began = time.perf_counter()
surface = tq.expectation(heston(1.5, 0.04, 0.6, -0.7), options, start, 3.0, atol=ATOL, seed=0)
print(f"{surface.value.numel()} options to within {ATOL}, in {time.perf_counter() - began:.1f} s")
print("months", *(f"{strike:7.0f}" for strike in strikes[::3]))
for month, prices in zip(months, surface.value, strict=True):
    print(f"{month:6}", *(f"{price:7.2f}" for price in prices[::3]))

# The models are a batch, and each leaves the run when it has met the tolerance.
xis, rhos = torch.linspace(0.2, 0.8, MODELS // 4).double(), torch.tensor([-0.9, -0.6, -0.3, 0.0]).double()
xi, rho = torch.cartesian_prod(xis, rhos).unbind(-1)
began = time.perf_counter()
sweep = tq.expectation(
    heston(1.5, 0.04, xi, rho), lambda x: (90 - x[..., 0]).relu(), start.expand(MODELS, 2), 1.0, atol=ATOL, seed=0
)
print(f"\nThe put at 90 under {MODELS} models, in {time.perf_counter() - began:.1f} s")
print("xi\\rho", *(f"{each:7.1f}" for each in rhos))
for each, prices in list(zip(xis, sweep.value.view(-1, 4), strict=True))[::7]:
    print(f"{each:6.2f}", *(f"{price:7.2f}" for price in prices))
