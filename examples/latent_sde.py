"""Fits a double well to a noisy series with a gap, by the gradient of a particle filter's log-likelihood."""

import math

import torch
from matplotlib import pyplot
from shared import QUICK, save
from torch import Tensor, nn
from tqdm import trange

import torchqmcsde as tq

NAMES, TRUTH = ("pull", "well", "diffusion", "noise"), torch.tensor([1.5, 1.0, 0.9, 0.4])
logs = nn.Parameter(TRUTH.log())
sde = tq.SDE(lambda t, x: logs[0].exp() * x * (1 - (x / logs[1].exp()) ** 2), lambda t, x: logs[2].exp(), additive=True)


def log_density(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return torch.distributions.Normal(x, logs[3].exp()).log_prob(y).sum(-1)


count = 30 if QUICK else 300
times = (0.1 + 0.3 * torch.rand(count)).cumsum(0)
with torch.no_grad():
    hidden = tq.sample(sde, [1.0], times[-1], steps=20 * count, paths=1, times=times, seed=0)[0]
data = hidden + TRUTH[3] * torch.randn_like(hidden)
data[count // 2 : count // 2 + count // 15] = math.nan

judge = tq.ParticleFilter(sde, log_density, steps=8)
with torch.no_grad():
    print("At the true parameters:", judge([1.0], times, data).log_evidence)
    logs.copy_(torch.tensor([0.5, 1.6, 1.3, 0.8]).log())

particles = tq.ParticleFilter(sde, log_density, steps=8, replicates=1)
optimizer, history = torch.optim.Adam([logs], lr=0.08, betas=(0.8, 0.9)), []
rate = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, rounds := 3 if QUICK else 150)
for _ in trange(rounds):
    history.append(logs.detach().exp())
    optimizer.zero_grad()
    (-particles([1.0], times, data).log_evidence.value).backward()
    optimizer.step()
    rate.step()

with torch.no_grad():
    fitted = judge([1.0], times, data)
print("At the fitted ones:", fitted.log_evidence)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(12, 4), width_ratios=(2, 1), layout="constrained")
left.plot(times, data, ".", color="0.7", label="data")
left.plot(times, hidden, "k", linewidth=0.7, label="hidden state")
left.plot(times, fitted.means.value, label="filtered mean")
left.set(xlabel="time")
for name, truth, course in zip(NAMES, TRUTH, torch.stack(history).T, strict=True):
    print(f"{name}: {course[-1]:.2f}, from {course[0]:.2f}; the data were made with {truth:.2f}")
    right.axhline(truth, color=right.plot(course, label=name)[0].get_color(), linestyle=":")
right.set(xlabel="step", ylabel="parameter")
left.legend(), right.legend()
save(figure, "latent_sde")
