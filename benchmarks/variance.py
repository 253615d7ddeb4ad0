"""Variance below iid points at equal paths, with default settings, on machine-learning problems."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torchsde
from common import options, peak_megabytes, table
from torch import Tensor, nn
from tqdm import tqdm

import torchqmcsde as tq

VP = tq.diffusion.VP()
Draws = Callable[[str], Callable[[int], Tensor]]  # a kind of points, then a seed


def mixture_score(d: int, scatter: float, width: float = 0.5) -> Callable[[Tensor, Tensor], Tensor]:
    """For four Gaussian components whose means have the standard deviation `scatter`."""
    means = scatter * torch.randn(4, d, generator=torch.Generator().manual_seed(0))

    def score(x: Tensor, t: Tensor) -> Tensor:
        alpha = VP.alpha(t).view(*x.shape[:-1], 1)
        variance = 1 - alpha**2 * (1 - width**2)
        weights = ((alpha * x @ means.T - alpha**2 * means.square().sum(-1) / 2) / variance).softmax(-1)
        return (alpha * weights @ means - x) / variance

    return score


def smooth_reward(x: Tensor) -> Tensor:
    return (x.sum(-1) / math.sqrt(x.shape[-1])).tanh()


def reverse_euler(d: int, scatter: float, paths: int) -> Draws:
    score, beta = mixture_score(d, scatter), lambda t: 0.1 + 19.9 * t
    sde = tq.SDE(lambda t, x: -beta(t) * (x / 2 + score(x, t)), lambda t, x: beta(t).sqrt(), additive=True)
    x0 = torch.distributions.Normal(torch.zeros(d), 1.0)

    def draws(points: str) -> Callable[[int], Tensor]:
        estimator = tq.EulerMaruyama(sde, smooth_reward, steps=63, samples=paths, replicates=1, points=points)
        return lambda seed: estimator(x0, 1e-3, t0=1.0, seed=seed).value

    return draws


def rewards(model: tq.diffusion.Model, reward: Callable[[Tensor], Tensor], **settings: Any) -> Draws:
    def draws(points: str) -> Callable[[int], Tensor]:
        estimator = tq.diffusion.ExpectedReward(model, reward, replicates=1, points=points, **settings)
        return lambda seed: estimator(seed=seed).value

    return draws


def control_gradient(d: int) -> Draws:
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(d + 1, 64), nn.Tanh(), nn.Linear(64, d))
    control = lambda t, x: net(torch.cat([t, x], -1))
    cost = tq.RunningCost(lambda t, x: control(t, x).square().sum(-1) / 2, lambda x: (x - 1).square().sum(-1))

    def draws(points: str) -> Callable[[int], Tensor]:
        loss = tq.EulerMaruyama(tq.SDE(control, 1.0), cost, steps=16, samples=256, replicates=1, points=points)
        gradient = lambda seed: torch.autograd.grad(loss(torch.zeros(d), 1.0, seed=seed).value, list(net.parameters()))
        return lambda seed: torch.cat([part.flatten() for part in gradient(seed)])

    return draws


class Reverting:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return -y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(y, 0.2)


def sdeint_mean(points: str) -> Callable[[int], Tensor]:
    def draw(seed: int) -> Tensor:
        bm = tq.interop.SobolBrownian(0, 1, (1024, 1), seed=seed)
        if points == "iid":
            bm = torchsde.BrownianInterval(0, 1, (1024, 1), entropy=seed, levy_area_approximation="space-time")
        return torchsde.sdeint(Reverting(), torch.ones(1024, 1), torch.tensor([0.0, 1.0]), bm=bm, dt=0.05)[-1].mean()

    return draw


def gaussian_images() -> tq.diffusion.Model:
    """Pixels are independent N(0.3, 0.5^2)."""

    def score(x: Tensor, t: Tensor) -> Tensor:
        alpha = VP.alpha(t).view(-1, 1, 1, 1)
        return (0.3 * alpha - x) / (1 - 0.75 * alpha**2)

    return tq.diffusion.Model(score, VP, (3, 32, 32), prediction="score")


def gain(draws: Draws, seeds: int) -> float:
    plain, ours = (torch.stack(list(map(draws(points), range(seeds)))).var(0).sum() for points in ("iid", "sobol"))
    return (plain / ours).item()


def main(quick: bool) -> None:
    paths, seeds, images = (64, 2, 2) if quick else (4096, 128, 64)
    mixture = tq.diffusion.Model(mixture_score(16, 0.25), VP, (16,), prediction="score")
    brightness, energy = lambda x: smooth_reward(x.flatten(1) - 0.3), lambda x: (x - 0.3).square().mean((1, 2, 3))
    cases = [
        *(
            (f"reverse VP, {name} mixture, d={d}, 63 Euler steps", paths, reverse_euler(d, scatter, paths), seeds)
            for name, d, scatter in (
                ("overlapping", 2, 1.0),
                ("overlapping", 16, 0.25),
                ("touching", 16, 0.5),
                ("far apart", 16, 1.0),
            )
        ),
        (
            "tq.diffusion, overlapping mixture, d=16, 32 steps",
            paths,
            rewards(mixture, smooth_reward, samples=paths),
            seeds,
        ),
        *((f"gradient of a control loss, d={d}, 16 steps", 256, control_gradient(d), seeds) for d in (2, 8)),
        ("torchsde.sdeint, Ornstein-Uhlenbeck mean", 1024, sdeint_mean, seeds),
        *(
            (
                f"3x32x32, 50 steps, {name}",
                2 * images,
                rewards(gaussian_images(), reward, steps=50, samples=2 * images),
                seeds // 4 + 2,
            )
            for name, reward in (("tanh of brightness", brightness), ("mean square of the pixels", energy))
        ),
    ]
    rows = [(name, count, runs, gain(draws, runs)) for name, count, draws, runs in tqdm(cases, leave=False)]
    table("Variance of iid points over ours", ["problem", "paths", "seeds", "gain"], rows)
    pixels = gaussian_images().sample(4 * images, steps=50, seed=0)
    peak = peak_megabytes()
    print(f"\nPixels: mean {pixels.mean():.4f} (0.3), variance {pixels.var():.4f} (0.25). Peak memory {peak:.0f} MB.")


if __name__ == "__main__":
    main(options(__doc__).quick)
