"""Expectations over a diffusion model's samples."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .. import SDE, Estimate, FixedGrid, sample
from .._support import arguments
from .._support.generators import DrawWatch
from .._support.mistakes import parameters_of
from .._support.side_effects import untouched
from .._support.warning import warn
from ._model import Model, ReverseProblem, checked_eta, untraced

_FEW_PATHS = 16  # to place the shift, which need only be within some 20 of the largest reward
_WIDEST_RELATIVE_ERROR = 0.25  # of a mean whose logarithm still has an honest error bar
_LARGEST_EXPONENT = 40.0  # twice this still fits float32
_RESHIFTS = 16  # each moves it by at least 20


def _unbound(*_: Tensor) -> Tensor:
    raise TypeError("This estimator is given its equation and payoff anew on each call.")


_BOUND: ContextVar[dict[str, Any] | None] = ContextVar("bound", default=None)


@contextmanager
def _bound(sde: SDE, payoff: Callable[[Tensor], Tensor]) -> Iterator[None]:
    token = _BOUND.set({"sde": sde, "payoff": payoff})
    try:
        yield
    finally:
        _BOUND.reset(token)


def _as_bound(name: str) -> Any:
    return property(lambda _: (_BOUND.get() or {}).get(name, _unbound), lambda *_: None)


class _Grid(FixedGrid):
    """One plan for all calls. Each has an equation and a payoff of its own, which hold its condition."""

    sde, payoff = _as_bound("sde"), _as_bound("payoff")

    def _on_missed_gradient(self, fault: str) -> None:
        """Fine-tuning on such a reward would train on nothing."""
        if not fault.startswith("The payoff leaves torch"):
            return warn(fault)
        raise RuntimeError(
            "Autograd cannot follow the reward, or a part of it: it runs in NumPy or under no_grad, or is detached. "
            "Expected a reward that is differentiable in x. Write it in torch, or fit a differentiable model of it."
        )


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
        **options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"model is a {type(model).__name__}; expected a tq.diffusion.Model around the network.")
        self.model, self._eta = model, checked_eta(eta, steps)
        self._keys = _wanted_conditions(reward)
        arguments.register(self, "reward", arguments.function("reward", reward, "reward(x)"))
        self._grid = _Grid(SDE(_unbound, _unbound), _unbound, steps=steps, samples=samples, scheme=scheme, **options)
        self._settings = options | {"steps": steps, "scheme": scheme}

    def _problem(self, x: Tensor | None, t: Any, condition: Any) -> ReverseProblem:
        problem = ReverseProblem(self.model, x, t, condition, self._eta)
        problem.sde.add_module("owner", self)  # so that the reward's parameters are found
        return problem

    def _payoff(self, problem: ReverseProblem) -> Callable[[Tensor], Tensor]:
        return lambda v: problem.call("reward", self.reward, problem.reverse.data(v), keys=self._keys)

    @untraced
    def forward(
        self, x: Tensor | None = None, t: Any = None, *, condition: Any = None, seed: int | None = None
    ) -> Estimate:
        """The estimate, of shape `(*batch, *outputs)`. The arguments are those of `Model.sample`."""
        problem = self._problem(x, t, condition)
        with problem.in_its_own_terms():
            return self._estimate(problem, seed)

    def _estimate(self, problem: ReverseProblem, seed: int | None) -> Estimate:
        return self._mean(problem, self._payoff(problem), seed)

    def _mean(self, problem: ReverseProblem, payoff: Callable[[Tensor], Tensor], seed: int | None) -> Estimate:
        with _bound(problem.sde, payoff):
            return replace(self._grid(problem.start, 1.0, t0=problem.clock, seed=seed), method=FixedGrid.__name__)

    @untraced
    def tune(self, x: Tensor | None = None, t: Any = None, *, condition: Any = None) -> "ExpectedReward":
        """Make the plan anew, for the model as it now is. The first call does this by itself."""
        problem = self._problem(x, t, condition)
        with _bound(problem.sde, self._payoff(problem)):
            self._grid.tune(problem.start, 1.0, t0=problem.clock)
        return self


class ValueFunction(ExpectedReward):
    """The soft value log E[exp reward(X_0) | X_t = x]. It is built and called like `ExpectedReward`.

    The logarithm of an estimated mean is low by about `stderr`^2 / 2. If a few paths carry the mean, it is flagged.
    """

    def _shift(self, problem: ReverseProblem) -> Tensor:
        """A number near the largest rewards, so that exp(reward - shift) neither overflows nor vanishes."""
        reward = super()._payoff(problem)
        options: dict[str, Any] = {name: self._settings.get(name) for name in ("steps", "scheme", "chunk_size")} | {
            "check": False
        }
        device = (problem.start if isinstance(problem.start, Tensor) else problem.start.loc).device
        with torch.no_grad(), untouched(device):
            states = sample(
                problem.sde,
                problem.start,
                1.0,
                t0=problem.clock,
                paths=_FEW_PATHS,
                seed=0,
                common_noise=True,
                **options,
            )
            rewards = DrawWatch(device)("reward", lambda: reward(states))
            return rewards.to(states.dtype).amax(0).nan_to_num(0, 0, 0)

    def _exponential(self, problem: ReverseProblem, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """With a single replicate, its square comes too, on a last axis: nothing else would show a heavy tail."""
        reward, alone = super()._payoff(problem), self._settings.get("replicates") == 1

        def payoff(v: Tensor) -> Tensor:
            value = (reward(v).to(v.dtype) - shift).clamp(max=_LARGEST_EXPONENT).exp()
            return torch.stack([value, value.detach().square()], -1) if alone else value

        return payoff

    def _payoff(self, problem: ReverseProblem) -> Callable[[Tensor], Tensor]:
        return self._exponential(problem, self._shift(problem))

    def _estimate(self, problem: ReverseProblem, seed: int | None) -> Estimate:
        shift = self._shift(problem)
        check = self._settings.get("check", True) and not shift.is_meta
        for _ in range(_RESHIFTS):
            found = self._mean(problem, self._exponential(problem, shift), seed)
            mean = found.value[..., 0] if found.replicates == 1 else found.value
            value, capped = mean.log() + shift, mean > math.exp(_LARGEST_EXPONENT / 2)
            if not (check and capped.any()):
                break
            shift = shift + capped * mean.detach().log()
        stderr = relative = found.stderr / mean.detach() if found.replicates > 1 else found.stderr[..., 0]
        if found.replicates == 1:  # the relative error of independent paths
            relative = ((found.value[..., 1] / mean.square() - 1).detach() / found.paths).sqrt()
        sound = ~((relative > _WIDEST_RELATIVE_ERROR) | capped).any()
        if check and found.converged and not sound:
            warn(
                f"A few of the {found.paths:,} paths carry the mean of exp(reward), so its logarithm is probably too "
                "low. Use more samples, or a reward that varies less."
            )
        row, each = found.levels[0]._replace(mean=value.detach(), stderr=stderr), found.replicate_values
        each = None if each is None or found.replicates == 1 else value.detach() + each / mean.detach() - 1
        return replace(
            found, value=value, stderr=stderr, levels=(row,), trusted=sound & found.trusted, replicate_values=each
        )
