"""Small equations that between them reach every scheme, and one payoff of each kind."""

import torch

import torchqmcsde as tq


def heston(scale=1.0):
    return tq.SDE(
        lambda t, x: torch.stack([0.3 * x[..., 0], 2 * (0.04 - x[..., 1])], -1),
        lambda t, x: scale * x[..., 1:].sqrt() * torch.stack([x[..., 0], torch.full_like(x[..., 0], 0.6)], -1),
        correlation=[[1, -0.7], [-0.7, 1]],
        lower=0.0,
    )


def bent(t, x):
    return (t + 1).cos() + x.sin() - 0.3 * x


def equations(scale=1.0):
    """By name: an equation, its start, and the `scheme` to ask for. `scale` multiplies the noise."""
    wavy = lambda t, x: scale * (0.5 + 0.1 * x.cos())
    mixing = torch.linspace(0.1, 0.4, 10).view(2, 5)
    matrix = lambda t, x: wavy(t, x)[..., None] * mixing.to(x)
    turning = lambda t, x: 0.4 * scale * torch.stack([-x[..., 1], x[..., 0]], -1)[..., None]
    jumps = [tq.Jumps(lambda t, x: 1 + x[..., 0].tanh(), lambda t, x, z: x + 0.2 * scale * z)]
    named = {name: (tq.SDE(bent, wavy), [1.0], name) for name in ("euler", "adams", "tamed", "milstein", "platen")}
    return named | {
        "heun": (tq.SDE(bent, 0.5 * scale), [1.0], "heun"),
        "midpoint": (tq.SDE(bent, matrix, noise="general"), [1.0, 0.5], "auto"),
        "splitting": (tq.SDE(bent, turning, noise="general", calculus="stratonovich"), [1.0, 0.5], "auto"),
        "bounded": (heston(scale), [1.0, 0.04], "auto"),
        "exponential": (tq.SDE(lambda t, x: 300 * (1 - x), 3 * scale), [1.2], "auto"),
        "implicit": (tq.SDE(lambda t, x: 200 * (2 - x - x**3), 5 * scale), [1.2], "auto"),
        "walls": (tq.SDE(bent, 0.5 * scale, lower=0.5, upper=1.6, reflect=True), [1.0], "auto"),
        "jumps": (tq.SDE(bent, 0.5 * scale, jumps=jumps), [1.0], "adams"),
        "impulse": (tq.SDE(bent, 0.5 * scale, jumps=tq.Impulse([0.5], lambda t, x: x / 2 + 0.3)), [1.0], "adams"),
    }


PAYOFFS = {
    "terminal": lambda x: x[..., 0] ** 2,
    "dates": tq.PathPayoff(lambda x: x[..., 0].prod(-1), [0.25, 0.5, 1.0]),
    "cost": tq.RunningCost(lambda t, x: t[..., 0] * x[..., 0] ** 2, lambda x: x[..., 0]),
    "exit": tq.FirstExit(
        lambda t, x: x[..., 0] - 0.4,
        on_exit=lambda t, x: t[..., 0],
        terminal=lambda x: x[..., 0],
        rate=lambda t, x: x[..., 0],
    ),
    "maximum": tq.RunningMax(lambda t, x: x[..., 0], lambda top, x: top * x[..., 0]),
}
