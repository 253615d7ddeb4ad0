"""A call under Heston's stochastic volatility, against its Fourier price."""

import math

import torch
from torch import Tensor

import torchqmcsde as tq

RATE, KAPPA, THETA, XI, RHO = 0.05, 5.0, 0.04, 0.25, -0.5


def drift(t: Tensor, x: Tensor) -> Tensor:
    price, variance = x.unbind(-1)
    return torch.stack([RATE * price, KAPPA * (THETA - variance.relu())], -1)


def diffusion(t: Tensor, x: Tensor) -> Tensor:
    price, variance = x.unbind(-1)
    volatility = variance.clamp(min=1e-30).sqrt()  # a step can take the variance below 0
    return torch.stack([volatility * price, XI * volatility], -1)


sde = tq.SDE(drift, diffusion, correlation=[[1, RHO], [RHO, 1]])
x0 = torch.tensor([100.0, 0.04], dtype=torch.float64)
print(tq.expectation(sde, lambda x: math.exp(-RATE) * (x[..., 0] - 100).relu(), x0, 1.0, atol=0.02, seed=0))
print(f"{tq.problems.heston().reference:.4f} by Fourier inversion")
