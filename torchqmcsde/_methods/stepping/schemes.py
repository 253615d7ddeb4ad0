"""Schemes: each is one step of the time loop."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .dynamics import Dynamics
from .grid import Step


class Scheme(ABC):
    """Advances a state `(d, paths, *batch)` by one step, given independent Brownian increments `dw`."""

    order = 1  # the weak order on smooth problems
    calls = 1.0  # the work of a step, in Euler steps
    copies = 1  # states handed to one call of a coefficient

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.channels = dynamics.m  # Brownian motions that a step consumes

    @abstractmethod
    def __call__(self, step: Step, x: Tensor, dw: Tensor) -> Tensor: ...


class Euler(Scheme):
    """Euler-Maruyama: x + b dt + sigma dW. Weak order 1, at one drift and one diffusion call.

    Choose it when the grid is itself the model, or the coefficients are rough. For a Stratonovich equation it
    averages sigma over the noise's own step, at one more diffusion call.
    """

    def __call__(self, step: Step, x: Tensor, dw: Tensor) -> Tensor:
        model = self.dynamics
        dw = model.correlate(dw)
        moved = model.diffusion(step.t, x).add_to(x, dw)
        if model.stratonovich:
            moved = moved.lerp(model.diffusion(step.t, moved).add_to(x, dw), 0.5)
        return torch.addcmul(moved, model.drift(step.t, x), step.dt)


SCHEMES: dict[str, type[Scheme]] = {"euler": Euler}
