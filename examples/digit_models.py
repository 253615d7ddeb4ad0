"""A class-conditional flow-matching model and a classifier, both trained on scikit-learn's 8x8 digits."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

import torchqmcsde as tq

_DIGITS = load_digits()
IMAGES, LABELS = torch.tensor(_DIGITS.data, dtype=torch.float32) / 8 - 1, torch.tensor(_DIGITS.target)


class Velocity(nn.Module):
    def __init__(self, width: int = 192) -> None:
        super().__init__()
        self.label, self.first = nn.Embedding(10, width), nn.Linear(64 + 8, width)
        self.rest = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 64))

    def forward(self, x: Tensor, t: Tensor, label: Tensor) -> Tensor:
        waves = (t[:, None] * torch.arange(1, 9) * torch.pi / 2).cos()
        return self.rest(self.first(torch.cat([x, waves], 1)) + self.label(label))


def trained_flow(rounds: int) -> tq.diffusion.Model:
    network = Velocity()
    optimizer = torch.optim.Adam(network.parameters())
    rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=rounds)
    for _ in trange(rounds, desc="training the flow"):
        rows, noise, t = torch.randint(len(IMAGES), (256,)), torch.randn(256, 64), torch.rand(256)
        optimizer.zero_grad()
        velocity = network(IMAGES[rows].lerp(noise, t[:, None]), t, LABELS[rows])
        (velocity - (noise - IMAGES[rows])).square().mean().backward()
        optimizer.step()
        rate.step()
    return tq.diffusion.Model(network, tq.diffusion.Flow(), (64,), prediction="velocity")


def classifier() -> nn.Module:
    """Logistic regression."""
    layer = nn.Linear(64, 10)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05, weight_decay=3e-3)
    for _ in range(300):
        optimizer.zero_grad()
        nn.functional.cross_entropy(layer(IMAGES), LABELS).backward()
        optimizer.step()
    return layer.requires_grad_(False)
