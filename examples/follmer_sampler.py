"""Train a Follmer (path-integral) sampler for a banana-shaped density, with iid and with Sobol' points.

The control u drives dX = u(t, X) dt + dW from 0. The loss, E[integral of |u|^2 / 2 + log(N(X_1) / p(X_1))], is a
Kullback-Leibler divergence: it is 0 only if X_1 has the density p.
"""

import torch
from matplotlib import pyplot
from shared import QUICK, TimedMLP, save
from torch import Tensor
from tqdm import trange

import torchqmcsde as tq

STEPS, PATHS, ROUNDS = 16, 64, 4 if QUICK else 600


def log_ratio(x: Tensor) -> Tensor:
    """log(N(x) / p(x)), where p makes x0 standard normal and x1 normal about x0^2 / 2 with spread 0.7."""
    return ((x[..., 1] - x[..., 0].square() / 2).square() / 0.49 - x[..., 1].square()) / 2 + torch.tensor(0.7).log()


def train(points: str) -> tuple[tq.SDE, list[float], list[float]]:
    torch.manual_seed(0)
    control = TimedMLP(2)
    sde = tq.SDE(lambda t, x: control(x, t), 1.0)
    cost = tq.RunningCost(lambda t, x: control(x, t).square().sum(-1) / 2, terminal=log_ratio)
    loss = tq.EulerMaruyama(sde, cost, steps=STEPS, samples=PATHS, replicates=1, points=points)
    judge = tq.EulerMaruyama(sde, cost, steps=STEPS, samples=64 if QUICK else 8192, replicates=1)
    optimizer, seen, true = torch.optim.Adam(control.parameters(), lr=3e-3), [], []
    for step in trange(ROUNDS, desc=points):
        if step % 20 == 0:
            with torch.no_grad():
                true.append(float(judge([0.0, 0.0], 1.0, seed=0)))
        value = loss([0.0, 0.0], 1.0).value
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
        seen.append(value.item())
    return sde, seen, true


figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
for points in ("iid", "sobol"):
    sde, seen, true = train(points)
    axes[0].plot(seen, linewidth=0.6, label=points)
    axes[1].semilogy(range(0, ROUNDS, 20), true, label=points)
    print(f"{points}: loss {sum(true[-10:]) / len(true[-10:]):.4f} over the last third")
axes[0].set(title=f"Loss on each batch of {PATHS} paths", xlabel="optimizer step")
axes[1].set(title="Loss measured on 8192 paths, with the grid's own floor", xlabel="optimizer step")
axes[1].legend()
with torch.no_grad():
    axes[2].scatter(*tq.sample(sde, [0.0, 0.0], 1.0, steps=STEPS, paths=2048).T, s=4, alpha=0.5)
axes[2].set(title="Samples after training on Sobol' points")
save(figure, "follmer_sampler")
