"""What the machine-learning examples share: a small network, a toy diffusion model, and saving a plot."""

import math
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import trange

import torchqmcsde as tq

QUICK = "--quick" in sys.argv  # a short run that only shows that the example works
torch.set_num_threads(1)  # these tensors are too small to gain from more
torch.manual_seed(0)


class TimedMLP(nn.Module):
    def __init__(self, d: int, width: int = 64) -> None:
        super().__init__()
        layers = nn.Linear(d + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, d)
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        t = t.reshape(*x.shape[:-1], 1)
        return self.layers(torch.cat([x, 4 * t - 2, 4 * t.sqrt() - 2], -1))


def ring(count: int) -> Tensor:
    """2-D data: six blobs on a circle."""
    angles = torch.randint(6, (count,)) * math.pi / 3
    return 1.5 * torch.stack([angles.cos(), angles.sin()], -1) + 0.25 * torch.randn(count, 2)


def trained_model() -> tq.diffusion.Model:
    schedule, network, rounds = tq.diffusion.VP(), TimedMLP(2), 50 if QUICK else 6000
    optimizer = torch.optim.Adam(network.parameters())
    rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=rounds)
    for _ in trange(rounds, desc="training the score network"):
        data, noise, t = ring(512), torch.randn(512, 2), torch.rand(512, 1).square().clamp(min=schedule.t_min)
        alpha, sigma = schedule.alpha(t), schedule.sigma(t)
        optimizer.zero_grad()
        (network(alpha * data + sigma * noise, t) - (alpha * noise - sigma * data)).square().mean().backward()
        optimizer.step()
        rate.step()
    return tq.diffusion.Model(network, schedule, (2,), prediction="v")


def reward(x: Tensor) -> Tensor:
    """Highest at the top right."""
    return (-(x - torch.tensor([0.75, 1.3])).square().sum(-1) / 4).exp()


def save(figure: Any, name: str) -> None:
    Path("output").mkdir(exist_ok=True)
    figure.savefig(f"output/{name}.png", dpi=90)
    print(f"Saved output/{name}.png")
