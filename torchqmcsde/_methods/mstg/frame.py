"""Coordinates in which the noise is white and the reference drift is diagonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.linear import Linear
from ..._model.problem import Problem

_WORST_CONDITION = 1e6
ALTERNATIVE = "Use time stepping instead: tq.expectation or tq.Multilevel."


class Unsuitable(ValueError):
    """MSTG cannot take this problem, although time stepping can."""


def _singular(detail: str) -> Unsuitable:
    return Unsuitable(
        f"MSTG needs noise in every direction, but the diffusion {detail}; expected one of full rank d. " + ALTERNATIVE
    )


def noise_root(problem: Problem, diffusion: Linear) -> Linear:
    """A square, invertible factor of the noise's covariance."""
    d, correlation = problem.d, problem.correlation_root
    if diffusion.diagonal and correlation is None:
        if problem.check and (diffusion.tensor == 0).any():
            raise _singular("is 0 for some component")
        return diffusion
    matrices = diffusion.matrices(d).double()
    if correlation is not None:
        matrices = matrices @ correlation.double()
    if matrices.shape[-1] < d:
        raise _singular(f"has shape ({d}, {matrices.shape[-1]})")
    if problem.check:
        values = torch.linalg.svdvals(torch.nn.functional.normalize(matrices.detach(), dim=-1, eps=1e-300))
        if (values[..., -1] * _WORST_CONDITION <= values[..., 0]).any():
            raise _singular("is singular, with the correlation taken into account")
    if matrices.shape[-1] > d:
        matrices = torch.linalg.cholesky_ex(matrices @ matrices.mT)[0]
    return Linear.from_matrices(matrices, problem.axes)


class Flow(NamedTuple):
    """The exact step of dy = (rate y + r) ds + dW with r frozen: y' = decay y + gain r + spread z."""

    decay: Tensor | None
    gain: Tensor
    spread: Tensor


class Frame:
    """The change of variables x = x0 + sqrt|T| sigma U y and t = t0 + s T.

    In it dy = pull(s, y) ds + dW on 0 <= s <= 1, whatever the sign or size of the horizon T. The reference
    drift is `rates * y`. Any orthogonal `basis` U and any rates give the same mean, so both come from the plan.
    """

    def __init__(self, problem: Problem, basis: Tensor | None = None, rates: Tensor | None = None) -> None:
        self.problem = problem
        assert problem.constant is not None
        root, horizon = noise_root(problem, problem.constant), problem.horizon
        size = horizon.abs().sqrt()
        if root.diagonal and basis is None:
            self._out, self._in = (Linear(root.tensor * size, True), Linear(horizon.sign() * size / root.tensor, True))
        else:
            matrices = root.matrices(problem.d).double()
            if basis is not None:
                matrices = matrices @ basis.to(problem.device)
            inverse = torch.linalg.inv_ex(matrices)[0]
            size = size[..., None, None]
            self._out = Linear.from_matrices(problem.cast(matrices) * size, problem.axes)
            self._in = Linear.from_matrices(
                problem.cast(inverse) * size * horizon.sign()[..., None, None], problem.axes
            )
        self.rates = None
        if rates is not None:
            rates = self._per_item(rates) * horizon.detach().abs()
            self.rates = rates.where(rates.abs() > 1e-12, 1e-12)  # any value is valid, and the flow divides by it

    def _per_item(self, rates: Tensor) -> Tensor:
        """Rates `(d or 1, *batch)` as `(d, 1, 1, *batch)`; their average if they were fitted to another batch."""
        problem = self.problem
        if rates.shape[1:] != problem.batch:
            rates = rates.reshape(len(rates), -1).mean(1).view(-1, *(1,) * len(problem.batch))
        return problem.cast(rates[:, None, None])

    def time(self, s: Tensor) -> Tensor:
        return torch.addcmul(self.problem.t0, s, self.problem.horizon)

    def state(self, origin: Tensor, y: Tensor) -> Tensor:
        return self._out.add_to(origin, y)

    def pull(self, drift: Tensor) -> Tensor:
        return self._in(drift.expand(self.problem.d, *drift.shape[1:]))

    def flow(self, s: Tensor, gap: Tensor) -> Flow:
        """For gaps `(paths, *batch)`; each part broadcasts to `(d, branches, paths, *batch)`."""
        gap = gap[None, None]
        if self.rates is None:
            return Flow(None, gap, gap.sqrt())
        growth = (self.rates * gap).expm1()
        gain = growth / self.rates
        return Flow(growth + 1, gain, torch.addcmul(gain, gain, growth, value=0.5).sqrt())
