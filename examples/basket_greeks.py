"""A call on five correlated assets: prices, deltas and vegas for a batch of strikes, from one backward pass."""

import math

import torch

import torchqmcsde as tq

RATE = 0.03
strikes = torch.tensor([80.0, 90.0, 100.0, 110.0, 120.0], dtype=torch.float64)

# One copy of each input for each strike, so that the gradient of the summed prices holds every strike's Greeks.
spots = torch.full((len(strikes), 5), 100.0, dtype=torch.float64, requires_grad=True)
volatilities = torch.linspace(0.15, 0.35, 5, dtype=torch.float64).repeat(len(strikes), 1).requires_grad_()

sde = tq.SDE(lambda t, s: RATE * s, lambda t, s: volatilities * s, correlation=0.4 + 0.6 * torch.eye(5))
prices = tq.expectation(sde, lambda s: math.exp(-RATE) * (s.mean(-1) - strikes).relu(), spots, 1.0, atol=5e-3, seed=0)
deltas, vegas = torch.autograd.grad(prices.value.sum(), [spots, volatilities])

print(f"{'strike':>7}{'price':>9}{'stderr':>9}{'delta':>8}{'vega':>8}   (Greeks summed over the assets)")
for row in zip(strikes, prices.value, prices.stderr, deltas.sum(-1), vegas.sum(-1), strict=True):
    print("{:7.0f}{:9.3f}{:9.1e}{:8.3f}{:8.2f}".format(*row))
