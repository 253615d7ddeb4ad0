"""A leaky integrate-and-fire neuron against Siegert's formula: its first spike, and its rate with a pause."""

import math

import numpy as np
import torch
from matplotlib import pyplot
from scipy.integrate import quad
from scipy.special import erfcx
from shared import QUICK, save

import torchqmcsde as tq

NOISE, REFRACTORY, RTOL = 0.4, 0.5, 0.1 if QUICK else 5e-3


def neuron(current: float) -> tq.SDE:
    return tq.SDE(lambda t, v: current - v, NOISE)


def spiking(currents: torch.Tensor) -> tq.SDE:
    """The state is the voltage, the count of spikes, and what is left of the refractory period, or else -1."""
    active = lambda x: 1.0 * (x[..., 2] < -0.5)
    state = lambda *parts: torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, parts)), -1)
    spike = tq.Reset(lambda t, x: 1 - x[..., 0], lambda t, x: state(0.0, x[..., 1] + 1, REFRACTORY))
    recovery = tq.Reset(lambda t, x: x[..., 2] + 2 * active(x), lambda t, x: state(x[..., 0], x[..., 1], -1.0))
    return tq.SDE(
        lambda t, x: state(active(x) * (currents - x[..., 0]), 0.0, active(x) - 1),
        lambda t, x: state(active(x) * NOISE, 0.0, 0.0),
        jumps=[spike, recovery],
    )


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

figure, (left, right, third) = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained")
left.plot(dense := np.linspace(0.57, 2.05, 100), list(map(siegert, dense)), "k", label="Siegert's formula")
left.plot(currents, list(map(float, waits)), "o", label="tq.FirstExit")
left.set(xlabel="input current", ylabel="mean time to fire")
fired = tq.FirstExit(below_threshold, on_exit=one)
for current, wait in list(zip(currents, waits, strict=True))[::2]:  # a batch of horizons gives the whole distribution
    times = float(wait) * torch.linspace(0.3, 2, 3 if QUICK else 10)
    chances = tq.expectation(neuron(current), fired, rest, times, atol=2 * RTOL, seed=0)
    right.plot(times, chances.value, ".-", label=f"current {current}")
right.set(xlabel="time", ylabel="chance of having fired")

# The rate is taken once the start has been forgotten.
late_rate = tq.PathPayoff(lambda xs: (xs[..., 1, 1] - xs[..., 0, 1]) / 10, [6.0, 16.0])
start = torch.tensor([0.0, 0.0, -1.0], dtype=torch.float64).expand(len(currents), 3)
rates = tq.expectation(spiking(torch.tensor(currents)), late_rate, start, 16.0, rtol=2 * RTOL, seed=0)
for current, rate in zip(currents, rates.value, strict=True):
    print(f"current {current}: a rate of {rate:.4f}; Siegert {1 / (siegert(current) + REFRACTORY):.4f}")
third.plot(dense, [1 / (siegert(current) + REFRACTORY) for current in dense], "k", label="Siegert's formula")
third.plot(currents, rates.value, "o", label="tq.Reset")
third.set(xlabel="input current", ylabel=f"rate, with a refractory period of {REFRACTORY}")
left.legend(), right.legend(), third.legend()
save(figure, "neuron")
