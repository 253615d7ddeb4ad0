"""Expectations over a diffusion model's samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .._methods.fixed_grid import FixedGrid
from .._methods.options import SharedOptions
from .._methods.sampler import sample
from .._methods.transforms import one_operation
from .._model import arguments
from .._model.calls import reads_only
from .._model.mistakes import parameters_of
from .._model.sde import SDE
from .._model.state import untouched
from .._quadrature.estimate import Estimate, LevelRow, warn
from ._model import Model, Run, checked_eta

_FEW_PATHS = 16
_WIDEST_RELATIVE_ERROR = 0.25  # of a mean whose logarithm still has an honest error bar
_LARGEST_EXPONENT = 40.0  # twice this still fits float32
_RESHIFTS = 16


def _unbound(*_: Tensor) -> Tensor:
    raise TypeError("This estimator is given its equation and payoff anew on each call.")


def _wanted_conditions(reward: Any) -> set[str | None] | None:
    """The keywords that a reward names, with None if it needs a second argument. None itself means all."""
    more = parameters_of(reward)[1:]
    if any(each.kind is each.VAR_KEYWORD for each in more):
        return None
    needs_second = any(each.default is each.empty and each.kind is not each.KEYWORD_ONLY for each in more)
    return {each.name for each in more} | ({None} if needs_second else set[Any]())


class ExpectedReward(nn.Module):
    """E[reward(X_0)] over a model's samples, with an error bar, and gradients for the network and the reward.

    The error bar covers sampling alone. To see the step's bias, double `steps`.

    Args:
        model: A `Model`.
        reward: `reward(x)` takes `(B, *shape)` and returns `(B, *outputs)`. `reward(x, condition)` gets that too.
        steps, scheme: The grid. The default scheme has order 2, at one network call a step.
        eta: Scales the sampler's noise. 0 is the probability-flow ODE.
        samples: Paths in each replicate.
        options: Any other arguments of `tq.FixedGrid`.

    Example:
        >>> import torchqmcsde as tq
        >>> model = tq.diffusion.Model(lambda x, t: -x, tq.diffusion.VP(), (2,), prediction="score")
        >>> round(float(tq.diffusion.ExpectedReward(model, lambda x: x.square().sum(-1))(seed=0)), 1)
        2.0
    """

    reward: Callable[..., Tensor]

    def __init__(
        self,
        model: Model,
        reward: Callable[..., Tensor],
        *,
        steps: int = 32,
        eta: float = 1.0,
        scheme: str = "adams",
        samples: int = 256,
        **options: Unpack[SharedOptions],
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"model is a {type(model).__name__}; expected a tq.diffusion.Model around the network.")
        self.model, self._eta = model, checked_eta(eta, steps)
        self._keys = _wanted_conditions(reward)
        arguments.register(self, "reward", arguments.function("reward", reward, "reward(x)"))
        self._grid = FixedGrid(
            SDE(_unbound, _unbound), _unbound, steps=steps, samples=samples, scheme=scheme, **options
        )

    def _run(self, x: Tensor | None, t: Any, condition: Any) -> Run:
        run = Run(self.model, x, t, condition, self._eta)
        run.sde._sampler = True
        run.sde.add_module("owner", self)  # so that the reward's parameters are found
        return run

    def _payoff(self, run: Run) -> Callable[[Tensor], Tensor]:
        return reads_only(lambda v: run.call("reward", self.reward, run.reverse.data(v), keys=self._keys))

    @one_operation
    def forward(
        self, x: Tensor | None = None, t: Any = None, *, condition: Any = None, seed: int | None = None
    ) -> Estimate:
        """The estimate, of shape `(*batch, *outputs)`. The arguments are those of `Model.sample`."""
        run = self._run(x, t, condition)
        with run.in_its_own_terms():
            return self._estimate(run, seed)

    def _estimate(self, run: Run, seed: int | None) -> Estimate:
        return self._grid._estimate(run.sde, self._payoff(run), run.start, run.clock, 1.0, seed)

    @one_operation
    def tune(self, x: Tensor | None = None, t: Any = None, *, condition: Any = None) -> "ExpectedReward":
        """Make the plan anew, for the model as it now is. The first call does this by itself."""
        run = self._run(x, t, condition)
        self._grid._tune(run.sde, self._payoff(run), run.start, run.clock, 1.0)
        return self


class ValueFunction(ExpectedReward):
    """The soft value log E[exp reward(X_0) | X_t = x]. It is built and called like `ExpectedReward`.

    The logarithm of an estimated mean is low by about `stderr`^2 / 2. If a few paths carry the mean, it is flagged.
    """

    def _shift(self, run: Run) -> Tensor:
        """A number near the largest rewards, so that exp(reward - shift) neither overflows nor vanishes."""
        reward, own = super()._payoff(run), self._grid._options
        options: dict[str, Any] = self._grid._settings() | {"check": own.check, "chunk_size": own.chunk_size}
        device = (run.start if isinstance(run.start, Tensor) else run.start.loc).device
        with torch.no_grad(), untouched(device):
            states = sample(
                run.sde, run.start, 1.0, t0=run.clock, paths=_FEW_PATHS, seed=0, common_noise=True, **options
            )
            return reward(states).to(states.dtype).amax(0).nan_to_num(0, 0, 0)

    def _exponential(self, run: Run, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """With a single replicate, its square comes too, on a last axis: nothing else would show a heavy tail."""
        reward, alone = super()._payoff(run), self._grid._options.replicates == 1

        @reads_only
        def payoff(v: Tensor) -> Tensor:
            value = (reward(v).to(v.dtype) - shift).clamp(max=_LARGEST_EXPONENT).exp()
            return torch.stack([value, value.detach().square()], -1) if alone else value

        return payoff

    def _payoff(self, run: Run) -> Callable[[Tensor], Tensor]:
        return self._exponential(run, self._shift(run))

    def _estimate(self, run: Run, seed: int | None) -> Estimate:
        shift = self._shift(run)
        check = self._grid._options.check and not shift.is_meta
        for _ in range(_RESHIFTS):
            found = self._grid._estimate(run.sde, self._exponential(run, shift), run.start, run.clock, 1.0, seed)
            mean = found.value[..., 0] if found.replicates == 1 else found.value
            value, capped = mean.log() + shift, mean > math.exp(_LARGEST_EXPONENT / 2)
            if not (check and capped.any()):
                break
            shift = shift + capped * mean.detach().log()
        stderr = doubt = found.stderr / mean.detach() if found.replicates > 1 else found.stderr[..., 0]
        if found.replicates == 1:  # the relative error of independent paths
            doubt = ((found.value[..., 1] / mean.square() - 1).detach() / found.paths).sqrt()
        sound = ~((doubt > _WIDEST_RELATIVE_ERROR) | capped).any()
        if check and found.converged and not sound:
            warn(
                f"A few of the {found.paths:,} paths carry the mean of exp(reward), so its logarithm is probably too "
                "low. Use more samples, or a reward that varies less."
            )
        row = LevelRow(0, found.paths, value.detach(), stderr)
        return replace(found, value=value, stderr=stderr, levels=(row,), _trusted=sound & found._trusted)
