"""A call under Heston's stochastic volatility, against its Fourier price."""

import math

import torch
from torch import Tensor

import torchqmcsde as tq

RATE, KAPPA, THETA, XI, RHO = 0.05, 5.0, 0.04, 0.25, -0.5


def drift(t: Tensor, x: Tensor) -> Tensor:
    price, variance = x.unbind(-1)
    return torch.stack([RATE * price, KAPPA * (THETA - variance)], -1)


def diffusion(t: Tensor, x: Tensor) -> Tensor:
    price, variance = x.unbind(-1)
    volatility = variance.sqrt()
    return torch.stack([volatility * price, XI * volatility], -1)


sde = tq.SDE(drift, diffusion, correlation=[[1, RHO], [RHO, 1]], lower=0.0)  # neither is ever negative
x0 = torch.tensor([100.0, 0.04], dtype=torch.float64)
print(tq.expectation(sde, lambda x: math.exp(-RATE) * (x[..., 0] - 100).relu(), x0, 1.0, atol=0.01, seed=0))
print(f"{tq.problems.heston().reference:.4f} by Fourier inversion")
