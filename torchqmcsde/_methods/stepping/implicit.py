"""Implicit steps, for a stiff drift that no constant matrix fits."""

import torch
from torch import Tensor

from .grid import Grid, Step
from .jacobian import linearized, resolvent
from .schemes import Scheme

LARGEST_STATE = 64  # each path solves with its own Jacobian
_MOST_ITERATIONS, _UNCHECKED_ITERATIONS, _USUAL_ITERATIONS = 60, 16, 5  # a damped one quarters the move


class Implicit(Scheme):
    """Implicit Euler on the steps that the grid marks, and the `explicit` scheme on the others.

    It solves y' = y + sigma dW + b(y') dt by Newton's method, damped for each path until the moves shrink. Its weak
    order is 1. It damps every mode that it does not resolve, so it suits only those that decay by themselves.
    """

    purpose = "The drift is stiff and far from linear, so implicit steps pass over its fast modes."
    compilable = joinable = False

    def __init__(self, explicit: Scheme, forgotten: bool) -> None:
        """`forgotten` says that the implicit steps come so early that their error has died out by the end."""
        super().__init__(explicit.dynamics)
        self._explicit, d = explicit, explicit.dynamics.problem.d
        self.order, self.channels, self.antithetic = explicit.order, explicit.channels, explicit.antithetic
        self.order = self.order if forgotten else 1
        self.calls, self.copies = explicit.calls, max(explicit.copies, d + 1)
        self._implicit_calls = _USUAL_ITERATIONS * (4 + d)

    @property
    def name(self) -> str:
        return f"implicit and {self._explicit.name}"

    def work(self, grid: Grid) -> float:
        return sum(self._implicit_calls if step.implicit else self.calls for step in grid.steps)

    def move(self, step: Step, y: Tensor, dw: Tensor) -> Tensor:
        if not step.implicit:
            return self._explicit.move(step, y, dw)
        model = self.dynamics
        target = model.shaken(step.t, y, model.correlate(dw[: model.m]))
        with torch.no_grad():
            root, jacobian = self._solve(step, y.detach(), target.detach())
        # From the root, one Newton iteration has the root's first derivatives, and two have its second.
        for _ in range(2 * torch.is_grad_enabled()):
            residual = torch.addcmul(target - root, model.drift(step.end, root), step.dt)
            change = resolvent(jacobian, step.dt.detach(), residual)
            root = root + (change - change.detach())
        return root

    def _solve(self, step: Step, y: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The root, and the Jacobian near it."""
        check, limits = self.dynamics.problem.check, torch.finfo(y.dtype)
        trial, move, least = y, torch.zeros_like(y), torch.full_like(y[0], torch.inf)
        scale = y.abs() + 1e-3 * target.abs() + limits.tiny**0.25
        for iteration in range(_MOST_ITERATIONS if check else _UNCHECKED_ITERATIONS):
            widths = limits.eps**0.5 * (trial.abs() + scale + limits.eps**0.25 * scale.amax(0))
            drift, jacobian = linearized(self.dynamics, step.end, trial, widths)
            proposed = resolvent(jacobian, step.dt, torch.addcmul(target - trial, drift, step.dt))
            if not iteration:
                scale = scale + proposed.abs()
                scale = scale + 1e-3 * scale.amax(0)
            # Progress is judged on the next move, since the stiff components would swamp a residual (Deuflhard).
            size = (proposed / scale).square().sum(0)
            better = size < least
            y, least, move = trial.where(better, y), size.where(better, least), proposed.where(better, move / 4)
            trial = y + move
            if check and not (move.abs() > limits.eps**0.4 * scale).any():
                break
        return trial + 0 * least, jacobian  # NaN, if no move was finite
