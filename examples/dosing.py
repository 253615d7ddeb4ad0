"""A drug taken every 12 hours, and cleared at a noisy rate: the median level, with a 90% band."""

import torch
from matplotlib import pyplot
from shared import QUICK, save
from torch import Tensor

import torchqmcsde as tq

ABSORPTION, CLEARANCE, NOISE, DOSE = 0.8, 0.08, 0.08, 10.0
HOURS = 12.0 if QUICK else 48.0


def drift(t: Tensor, x: Tensor) -> Tensor:
    gut, blood = x.unbind(-1)
    return torch.stack([-ABSORPTION * gut, ABSORPTION * gut - CLEARANCE * blood], -1)


doses = tq.Impulse(torch.arange(0, HOURS, 12), lambda t, x: x + x.new_tensor([DOSE, 0]))
patient = tq.SDE(drift, lambda t, x: x * x.new_tensor([0, NOISE]), lower=0.0, jumps=doses)
empty, times = torch.zeros(2, dtype=torch.float64), torch.arange(1, HOURS + 1, 11 if QUICK else 1)
levels = tq.PathPayoff(lambda xs: xs[..., 1], times)
bands = tq.quantile(patient, levels, empty, HOURS, [0.05, 0.5, 0.95], atol=0.3 if QUICK else 0.1, seed=0)
troughs = tq.quantile(patient, lambda x: x[..., 1], empty, HOURS, [0.05, 0.5, 0.95], atol=0.02, seed=0)
print(f"The last trough's 5%, 50% and 95% quantiles: {troughs}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained", width_ratios=[2, 1])
low, median, high = bands.value.unbind(-1)
left.fill_between(times, low, high, alpha=0.3, label="5% to 95%")
left.plot(times, median, label="median")
left.set(xlabel="hours", ylabel="level in the blood")
left.legend()
finals = tq.sample(patient, empty, HOURS, steps=240, paths=1 << 14, scheme="auto", seed=0)
tq.plot.distribution(finals[:, 1], quantiles=troughs, ax=right).set(xlabel="the last trough")
save(figure, "dosing")
