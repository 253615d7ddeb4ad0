"""When a leaky integrate-and-fire neuron first reaches its threshold, against Siegert's formula."""

import math

import numpy as np
import torch
from matplotlib import pyplot
from scipy.integrate import quad
from scipy.special import erfcx
from shared import QUICK, save

import torchqmcsde as tq

NOISE, RTOL = 0.4, 0.1 if QUICK else 5e-3


def neuron(current: float) -> tq.SDE:
    return tq.SDE(lambda t, v: current - v, NOISE)


def siegert(current: float) -> float:
    return math.sqrt(math.pi) * quad(lambda u: erfcx(-u), -current / NOISE, (1 - current) / NOISE)[0]


below_threshold, one = (lambda t, v: 1 - v[..., 0]), (lambda t, v: torch.ones_like(v[..., 0]))
rest, currents = torch.zeros(1, dtype=torch.float64), [1.2] if QUICK else [0.6, 0.7, 0.8, 1.0, 1.2, 1.5, 2.0]
waits = [
    tq.expectation(neuron(current), tq.FirstExit(below_threshold, rate=one), rest, math.inf, rtol=RTOL, seed=0)
    for current in currents
]
for current, wait in zip(currents, waits, strict=True):
    print(f"current {current}: {wait}; Siegert {siegert(current):.4f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(dense := np.linspace(0.57, 2.05, 100), list(map(siegert, dense)), "k", label="Siegert's formula")
left.plot(currents, list(map(float, waits)), "o", label="tq.FirstExit")
left.set(xlabel="input current", ylabel="mean time to fire")
fired = tq.FirstExit(below_threshold, on_exit=one)
for current, wait in list(zip(currents, waits, strict=True))[::2]:  # a batch of horizons gives the whole distribution
    times = float(wait) * torch.linspace(0.3, 2, 3 if QUICK else 10)
    chances = tq.expectation(neuron(current), fired, rest, times, atol=2 * RTOL, seed=0)
    right.plot(times, chances.value, ".-", label=f"current {current}")
right.set(xlabel="time", ylabel="chance of having fired")
left.legend(), right.legend()
save(figure, "neuron")
