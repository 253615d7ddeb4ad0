"""Barrier and lookback calls, watched in continuous time, against their closed forms."""

import math

import torch
from matplotlib import pyplot
from shared import QUICK, save
from torch import Tensor
from torch.special import ndtr

import torchqmcsde as tq

RATE, STRIKE, BARRIER, ATOL = 0.05, 100.0, 90.0, 0.3 if QUICK else 0.02
DISCOUNT = math.exp(-RATE)


def call(spot: Tensor, sigma: float) -> Tensor:
    d = ((spot / STRIKE).log() + RATE) / sigma + sigma / 2
    return spot * ndtr(d) - DISCOUNT * STRIKE * ndtr(d - sigma)


def knock_out_price(spot: Tensor, sigma: float) -> Tensor:
    return call(spot, sigma) - (BARRIER / spot) ** (2 * RATE / sigma**2 - 1) * call(BARRIER**2 / spot, sigma)


def lookback_price(sigma: Tensor) -> Tensor:
    d, ratio = RATE / sigma + sigma / 2, sigma**2 / (2 * RATE)
    return 100 * (ndtr(d) - ratio * ndtr(-d) - DISCOUNT * (1 - ratio) * ndtr(d - sigma))


def stock(sigma: Tensor | float) -> tq.SDE:
    return tq.SDE(lambda t, s: RATE * s, lambda t, s: sigma * s, lower=0.0)


spots, sigmas = (torch.linspace(*ends, 7, dtype=torch.float64) for ends in ((91, 115), (0.1, 0.7)))
payout = lambda s: DISCOUNT * (s[..., 0] - STRIKE).relu()
knock_out = tq.FirstExit(lambda t, s: s[..., 0] - BARRIER, terminal=payout)
monthly = tq.PathPayoff(lambda s: payout(s[..., -1, :]) * (s[..., 0] > BARRIER).all(-1), torch.arange(1, 13) / 12)
lookback = tq.RunningMax(lambda t, s: -s[..., 0], lambda top, s: DISCOUNT * (s[..., 0] + top))

barriers = tq.expectation(stock(0.3), knock_out, spots[:, None], 1.0, atol=ATOL, seed=0)
on_dates = tq.expectation(stock(0.3), monthly, spots[:, None], 1.0, atol=2 * ATOL, seed=0)
lookbacks = tq.expectation(stock(sigmas[:, None]), lookback, torch.full((7, 1), 100.0).double(), 1.0, atol=ATOL, seed=0)
print(f"Largest errors, for atol={ATOL}:")
print(f"  barrier {(barriers.value - knock_out_price(spots, 0.3)).abs().max():.4f}")
print(f"  lookback {(lookbacks.value - lookback_price(sigmas)).abs().max():.4f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(dense := torch.linspace(BARRIER, 116, 100), knock_out_price(dense, 0.3), "k", label="closed form")
left.plot(spots, barriers.value, "o", label="tq.FirstExit")
left.plot(spots, on_dates.value, "x", label="barrier checked monthly")
left.set(xlabel="spot", ylabel="price", title=f"Down-and-out call, barrier {BARRIER:g}")
right.plot(dense := torch.linspace(0.08, 0.72, 100), lookback_price(dense), "k", label="closed form")
right.plot(sigmas, lookbacks.value, "o", label="tq.RunningMax")
right.set(xlabel="volatility", ylabel="price", title="Floating lookback call")
left.legend(), right.legend()
save(figure, "barrier_and_lookback")
