"""Schemes: each is one step of the time loop."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .dynamics import Dynamics
from .grid import Step

Memory = tuple[Tensor, ...]


class Scheme(ABC):
    """Advances a state `(d, paths, *batch)` by one step, given independent Brownian increments `dw`."""

    order: int = 1  # the weak order on smooth problems
    calls = 1.0  # the work of a step, in Euler steps
    antithetic = False  # whether mirrored noise cancels the leading random error of a step
    copies = 1  # states handed to one call of a coefficient

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.channels = dynamics.m  # Brownian motions that a step consumes

    @abstractmethod
    def move(self, step: Step, x: Tensor, dw: Tensor) -> Tensor: ...

    def advance(self, step: Step, x: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """The step, for a scheme that also hands something on to the next one."""
        return self.move(step, x, dw), memory


class Euler(Scheme):
    """Euler-Maruyama: x + b dt + sigma dW. Weak order 1, at one drift and one diffusion call.

    Choose it when the grid is itself the model, or the coefficients are rough. For a Stratonovich equation it
    averages sigma over the noise's own step, at one more diffusion call.
    """

    def move(self, step: Step, x: Tensor, dw: Tensor) -> Tensor:
        model = self.dynamics
        moved = model.shaken(step.t, x, model.correlate(dw))
        return torch.addcmul(moved, model.drift_before(step, x), step.dt)


class Heun(Scheme):
    """The trapezoid rule for the drift, at an Euler prediction. Two drift calls a step.

    Weak order 2 for additive noise, sigma(t) included, where it is the one to choose. Order 1 otherwise.
    """

    calls = 1.6

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.order, self.antithetic = (2, True) if dynamics.additive else (1, False)

    def _capped(self, drift: Tensor, x: Tensor, step: Step) -> Tensor:
        return drift

    def move(self, step: Step, x: Tensor, dw: Tensor) -> Tensor:
        model = self.dynamics
        dw = model.correlate(dw)
        moved = (model.constant or model.diffusion(step.t + step.dt / 2, x)).add_to(x, dw)
        predicted = torch.addcmul(moved, self._capped(model.drift_before(step, x), x, step), step.dt)
        if model.stratonovich:
            moved = model.diffusion(step.t + step.dt / 2, predicted).add_to(x, dw)
        later = self._capped(model.drift(step.end, predicted), predicted, step)
        return torch.addcmul(moved, later, step.dt).lerp(predicted, 0.5)


class Tamed(Heun):
    """Heun's step, with the drift scaled down wherever it would move a component by more than 1 + |x|.

    Choose it for a drift such as x - x^3, on which explicit steps blow up from far out. Where the cap does not
    act, it is Heun's step, with the same order.
    """

    calls = 2.2

    def _capped(self, drift: Tensor, x: Tensor, step: Step) -> Tensor:
        return drift / ((drift * step.dt).abs() / (1 + x.abs())).amax(0, keepdim=True).clamp(min=1)


class Adams(Scheme):
    """The two-step Adams-Bashforth rule for the drift. Weak order 2 for additive noise, at one drift call a step.

    Choose it when the drift is a large network. It is stable only up to half the step length that Heun's is.
    """

    calls = 1.2

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.order = 2 if dynamics.additive else 1

    def move(self, step: Step, x: Tensor, dw: Tensor) -> Tensor:
        return self.advance(step, x, dw, ())[0]

    def advance(self, step: Step, x: Tensor, dw: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        model = self.dynamics
        slope = drift = model.drift_before(step, x)
        length = step.dt.abs()
        if memory and step.joined:
            # Over a far shorter step the change in the drift is mostly noise, so an older one is kept.
            earlier, age = memory
            slope = torch.addcmul(drift, drift - earlier, length / (2 * age).maximum(length).clamp(min=1e-30))
            brief = 2 * length < age
            memory = earlier.where(brief, drift), length + age * brief
        else:
            memory = drift.clone(), length  # the drift may reuse its buffer
        moved = model.shaken(step.t + step.dt / 2, x, model.correlate(dw))
        return torch.addcmul(moved, slope, step.dt), memory


class Milstein(Scheme):
    """Euler plus sigma sigma' (dW^2 - dt) / 2, from one more diffusion call. Weak order 1, strong order 1.

    Choose it when single paths must be accurate. Each component's diffusion may read only that component.
    """

    calls = 1.7

    def move(self, step: Step, x: Tensor, dw: Tensor) -> Tensor:
        model = self.dynamics
        dw = model.correlate(dw)
        sigma = model.diffusion(step.t, x)
        moved = torch.addcmul(sigma.add_to(x, dw), model.drift_before(step, x), step.dt)
        if model.additive:
            return moved
        excess = dw.square() if model.stratonovich else dw.square() - step.dt.abs()
        return moved + (model.diffusion(step.t, sigma.add_to(x, excess / 2)).tensor - sigma.tensor)
