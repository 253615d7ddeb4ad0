"""Arithmetic and geometric Asian calls on ten dates, as two outputs of one payoff."""

import math

import torch
from torch import Tensor

import torchqmcsde as tq


def calls(path: Tensor) -> Tensor:
    prices = path[..., 0]
    averages = torch.stack([prices.mean(-1), prices.log().mean(-1).exp()], -1)
    return math.exp(-0.06) * (averages - 100).relu()


sde = tq.SDE(lambda t, s: 0.03 * s, lambda t, s: 0.2 * s)
payoff = tq.PathPayoff(calls, times=[n / 10 for n in range(1, 11)])
print(tq.expectation(sde, payoff, torch.tensor([100.0], dtype=torch.float64), 1.0, atol=1e-3, seed=0))
print(f"The geometric call is {tq.problems.geometric_asian().reference:.5f} in closed form.")
