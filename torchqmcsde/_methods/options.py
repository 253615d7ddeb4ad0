"""The arguments that every entry point shares, checked once."""

from dataclasses import dataclass
from typing import Any

import torch

from .._model import arguments
from .._model.sde import SDE
from .._points import KINDS, MAX_POINTS
from .._quadrature.progress import Progress
from .._quadrature.ranks import Ranks
from .._quadrature.sweep import Sampling

MAX_STEPS = 1 << 20
MAX_REPLICATES = 1 << 16


def checked_sde(sde: Any) -> SDE:
    if not isinstance(sde, SDE):
        raise TypeError(
            f"sde is a {type(sde).__name__}; expected a tq.SDE. Build one with tq.SDE(drift, diffusion), or "
            "convert a torchsde model with tq.interop.from_torchsde."
        )
    return sde


def checked_steps(steps: Any, name: str = "steps") -> int:
    return arguments.count(name, steps, 1, MAX_STEPS, "A higher-order scheme needs fewer.")


def checked_samples(name: str, samples: Any) -> int:
    return arguments.count(name, samples, 1, MAX_POINTS, "A Sobol' sequence ends there; add replicates instead.")


def seed_words(seed: Any) -> tuple[int, int]:
    """Two 32-bit words. None draws them from torch's global generator."""
    if seed is None:
        seed = int(torch.randint((1 << 63) - 1, (), device="cpu"))
    return divmod(arguments.count("seed", seed, -(1 << 63), (1 << 64) - 1) % (1 << 64), 1 << 32)


@dataclass
class Options:
    replicates: int = 16
    points: str = "sobol"
    variance_reduction: bool = True
    common_noise: bool = True
    check: bool = True
    progress: bool | None = None
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        self.replicates = arguments.count("replicates", self.replicates, 1, MAX_REPLICATES, "16 is usual.")
        arguments.choice("points", self.points, KINDS)
        for name in ("variance_reduction", "common_noise", "check"):
            setattr(self, name, arguments.flag(name, getattr(self, name)))
        if self.progress is not None:
            self.progress = arguments.flag("progress", self.progress)
        if self.chunk_size is not None:
            self.chunk_size = arguments.count("chunk_size", self.chunk_size, 1, MAX_POINTS)

    def sampling(self, seed: tuple[int, ...], progress: Progress) -> Sampling:
        return Sampling(
            seed, self.replicates, self.points, self.common_noise, self.chunk_size, self.check, Ranks(), progress
        )
