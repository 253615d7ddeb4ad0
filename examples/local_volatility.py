"""Fit a neural local volatility to 28 option prices, and then take the fitted model's Greeks."""

import torch
from matplotlib import pyplot
from shared import QUICK, save
from torch import Tensor, nn
from tqdm import trange

import torchqmcsde as tq

DATES, SCORES = torch.tensor([0.25, 0.5, 0.75, 1.0]), torch.linspace(-1.5, 1.5, 7)
STRIKES = (0.2 * DATES.sqrt()[:, None] * SCORES).exp()
VEGAS = 0.4 * DATES.sqrt()[:, None] * (-(SCORES**2) / 2).exp()
options = tq.PathPayoff(lambda xs: (torch.where(SCORES < 0, -1, 1) * (xs.exp() - STRIKES)).relu(), DATES)
net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
nn.init.zeros_(net[-1].weight)


def true(t: Tensor, x: Tensor) -> Tensor:
    return 0.22 - 0.03 * t - 0.06 * (3 * x).tanh()


def fitted(t: Tensor, x: Tensor) -> Tensor:
    return 0.2 * net(torch.cat([t, 4 * x], -1)).exp()


def log_price(volatility: object) -> tq.SDE:
    """One call to the network gives both coefficients."""
    return tq.SDE.joint(lambda t, x: (-(sigma := volatility(t, x)) * sigma / 2, sigma))


x0 = torch.zeros(1)
market = tq.EulerMaruyama(log_price(true), options, steps=16, samples=1 << (8 if QUICK else 14))(x0, 1.0).value
prices = tq.EulerMaruyama(log_price(fitted), options, steps=16, samples=1024, replicates=1)
optimizer, rounds, history = torch.optim.Adam(net.parameters(), betas=(0.9, 0.99)), 5 if QUICK else 600, []
rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=rounds, pct_start=0.25)
for _ in trange(rounds, desc="fitting"):
    loss = ((prices(x0, 1.0).value - market) / VEGAS).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    rate.step()
    history.append(100 * loss.sqrt().item())
print(f"The prices are off by {history[-1]:.3f} points of volatility, sampling noise included.")

digital, start = lambda x: x[..., 0] > 0, x0.clone().requires_grad_()
print("A digital's delta:", tq.gradient(log_price(fitted), digital, start, 1.0, start, rtol=0.02, seed=0))

figure, axes = pyplot.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
for date, colour in ((0.2, "C0"), (0.9, "C1")):
    x = 0.3 * date**0.5 * torch.linspace(-1, 1, 50)[:, None]
    for curve, style in ((true, "--"), (fitted, "-")):
        sigma = curve(torch.full_like(x, date), x).detach()
        axes[0].plot(x.exp(), sigma, style, color=colour, label=f"{curve.__name__}, t={date}")
axes[0].set(xlabel="price", ylabel="local volatility")
axes[0].legend()
axes[1].semilogy(history)
axes[1].set(xlabel="optimizer step", ylabel="error, in points of volatility")
save(figure, "local_volatility")
