"""A network with its schedule, and one call's run of its reverse SDE."""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from .. import SDE, Particles, sample
from .._api.steering import steered
from .._devices import moved, precise
from .._support import arguments
from .._support.arguments import batch_shape, like_parameters
from .._support.limits import checked_steps
from .._support.mistakes import explain, failure_of, parameters_of, wrong_arguments
from .._support.warning import warn
from ._reverse import PREDICTIONS, Reverse
from ._schedules import Schedule

F = TypeVar("F", bound=Callable[..., Any])

_STABLE_STEPS = 20  # times eta^2, which is how fast the drift pulls back at high noise


def untraced(method: F) -> F:
    """Under `torch.compile` the whole call is one graph break. Importing the compiler now would take a second."""

    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (torch.compiler.disable(method) if torch.compiler.is_compiling() else method)(*args, **kwargs)

    return cast(F, call)


class Model(nn.Module):
    """A diffusion model.

    Args:
        network: `network(x, t)`, with `x` of shape `(B, *shape)` and `t` of shape `(B,)`. A condition comes as a
            third argument, or as keywords if it is a dict.
        schedule: A `VP`, `VE`, `DiscreteVP`, `EDM` or `Flow`.
        shape: The shape of one sample.
        prediction: What the network returns: `"noise"`, `"score"`, `"v"`, `"data"`, or `"velocity"`: noise - x_0.

    Example:
        >>> import torchqmcsde as tq
        >>> model = tq.diffusion.Model(lambda x, t: -x, tq.diffusion.VP(), (3, 8, 8), prediction="score")
        >>> model.sample(16, steps=20, seed=0).shape
        torch.Size([16, 3, 8, 8])
    """

    network: Callable[..., Tensor]

    def __init__(
        self, network: Callable[..., Tensor], schedule: Schedule, shape: Sequence[int], *, prediction: str = "noise"
    ) -> None:
        super().__init__()
        arguments.register(self, "network", arguments.function("network", network, "network(x, t)"))
        if not isinstance(schedule, Schedule):
            raise TypeError(
                f"schedule is {schedule!r}; expected tq.diffusion.VP(), VE(), EDM(), Flow() or DiscreteVP(...)."
            )
        if not isinstance(shape, Sequence) or not shape:
            raise TypeError(f"shape is {shape!r}; expected the shape of one sample, such as (2,) or (3, 32, 32).")
        self.schedule, self.prediction = schedule, arguments.choice("prediction", prediction, PREDICTIONS)
        self.shape = tuple(arguments.count("An entry of shape", size, 1, 1 << 24) for size in shape)
        # Follows .to(), for a network that has no parameters to show its dtype and device.
        self.register_buffer("_like", torch.empty(0), persistent=False)

    @untraced
    def sample(
        self,
        paths: int,
        x: Tensor | None = None,
        t: Any = None,
        *,
        condition: Any = None,
        steps: int = 32,
        eta: float = 1.0,
        seed: int | None = None,
        scheme: str = "adams",
        points: str = "sobol",
        progress: bool | None = None,
        chunk_size: int | None = None,
    ) -> Tensor:
        """Samples `(paths, *batch, *shape)`, at one network call a step. Call under `no_grad` to keep no graph.

        Args:
            paths: The number of samples for each batch item.
            x, t: States `(*batch, *shape)` and their times, to continue from. The default is pure noise.
            condition: A tensor, or a dict of them, whose first axis is the last axis of the batch.
            eta: Scales the sampler's noise, with the same marginals. 0 is the probability-flow ODE.
            steps, seed, scheme, points, progress, chunk_size: As for `tq.sample`.
        """
        problem = ReverseProblem(self, x, t, condition, checked_eta(eta, steps))
        options: dict[str, Any] = {"scheme": scheme, "points": points, "progress": progress, "chunk_size": chunk_size}
        with problem.in_its_own_terms():
            states = sample(
                problem.sde, problem.start, 1.0, t0=problem.clock, steps=steps, paths=paths, seed=seed, **options
            )
        return problem.reverse.data(states).unflatten(-1, self.shape)

    @untraced
    def steer(
        self,
        reward: Callable[..., Tensor],
        paths: int,
        *,
        condition: Any = None,
        steps: int = 32,
        eta: float = 1.0,
        replicates: int = 1,
        seed: int | None = None,
    ) -> Particles:
        """Weighted samples of the model's law tilted by `exp(reward(x))`, at one network call a step for each.

        Call under `no_grad` to keep no graph.

        Args:
            reward: As for `ExpectedReward`, with one number for each sample. It needs no gradient. It is also called on
                denoised states along the way.
            paths: The number of particles for each batch item, in all the `replicates` together.
            replicates: Independent systems of particles. Two or more give `log_evidence` an error bar.
            condition, steps, eta, seed: As for `sample`. With `eta=0` there is no resampling.
        """
        problem = ReverseProblem(self, None, None, condition, checked_eta(eta, steps))
        problem.sde.add_module("owner", reward if isinstance(reward, nn.Module) else None)
        with problem.in_its_own_terms():
            found = problem.steered(reward, paths=paths, steps=steps, seed=seed, replicates=replicates)
        return replace(found, states=problem.reverse.data(found.states).unflatten(-1, self.shape))

    def extra_repr(self) -> str:
        return f"{type(self.schedule).__name__}, shape={self.shape}, prediction={self.prediction!r}"


def checked_eta(eta: Any, steps: Any) -> float:
    eta = arguments.positive("eta", eta, or_zero=True)
    if eta > 1 and checked_steps(steps) < (least := math.ceil(_STABLE_STEPS * eta**2)):
        raise ValueError(f"steps is {steps}, which is unstable with eta={eta}; expected at least {least}.")
    return eta


def wanted_conditions(reward: Any) -> set[str | None] | None:
    """The keywords that a reward names, with None if it needs a second argument. None itself means all."""
    more = parameters_of(reward)[1:]
    if any(each.kind is each.VAR_KEYWORD for each in more):
        return None
    needs_second = any(each.default is each.empty and each.kind is not each.KEYWORD_ONLY for each in more)
    return {each.name for each in more} | ({None} if needs_second else set[Any]())


def report_missed_gradient(fault: str) -> None:
    """Fine-tuning on a reward that autograd cannot follow would train on nothing."""
    if not fault.startswith("The payoff leaves torch"):
        return warn(fault)
    raise RuntimeError(
        "Autograd cannot follow the reward, or a part of it: it runs in NumPy or under no_grad, or is detached. "
        "Expected a reward that is differentiable in x. Write it in torch, or use Model.steer, which needs no gradient."
    )


def _conditions(condition: Any) -> dict[str | None, Tensor]:
    """By keyword; None stands for the third positional argument."""
    named = dict(condition) if isinstance(condition, Mapping) else {} if condition is None else {None: condition}
    for value in named.values():
        if not isinstance(value, Tensor) or value.ndim == 0:
            raise TypeError(
                f"condition holds {value!r}; expected a tensor with the batch on its first axis. For a single "
                "condition, add that axis with [None]."
            )
    return named


class ReverseProblem:
    """The equation, start and batch of one call. It keeps its own condition, for the backward pass."""

    def __init__(self, model: Model, x: Any, t: Any, condition: Any, eta: float) -> None:
        self._model, self._conditions = model, _conditions(condition)
        halves = (p.dtype for p in model.parameters() if p.dtype in (torch.float16, torch.bfloat16))
        self._half = next(halves, None)
        self.reverse = reverse = Reverse(self._predict, model.schedule, model.prediction, eta, x is None)
        # An ODE takes one idle Brownian motion, and not one for each component.
        self.sde = SDE(
            reverse.drift,
            reverse.diffusion if eta else torch.zeros(math.prod(model.shape), 1),
            additive=True,
            probe=False,
        )
        self.sde.add_module("model", model)
        if (x is None) != (t is None):
            raise TypeError("Only one of x and t is given; expected both, or neither to start from pure noise.")
        shapes = {f"condition {name or ''}".strip(): value.shape[:1] for name, value in self._conditions.items()}
        self.start: Tensor | Normal
        if x is None:
            dtype, device = like_parameters(model, model.get_buffer("_like"))
            zero = torch.zeros(*batch_shape(**shapes), math.prod(model.shape), dtype=dtype, device=device)
            self.start, self.clock = (
                Normal(zero, torch.ones_like(zero), validate_args=False),
                zero.new_zeros((), device="cpu"),
            )
        else:
            x, t = self._states(x), self._times(t)
            batch = batch_shape(x=x.shape[:-1], t=t.shape, **shapes)
            self.start, self.clock = reverse.state(x, t[..., None]).expand(*batch, -1), reverse.clock(t)

    def _states(self, x: Any) -> Tensor:
        shape = self._model.shape
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            dtype, device = like_parameters(self._model)
            x = moved(arguments.real_tensor("x", x), x.device if isinstance(x, Tensor) else device, dtype)
        x = torch.atleast_1d(x.float() if x.dtype == self._half else x)
        if x.shape[-len(shape) :] != shape:
            raise ValueError(f"x has shape {tuple(x.shape)}; expected (*batch, *shape) with shape={shape}.")
        return x.flatten(-len(shape))

    def _times(self, t: Any) -> Tensor:
        time, schedule = precise(arguments.real_tensor("t", t)), self._model.schedule
        high = schedule._end or schedule.t_max
        if time.device.type == "cpu" and not ((time >= 0) & (time <= high * (1 + 1e-6))).all():
            raise ValueError(f"t is {t!r}; expected times from 0 to {high}, the range of the schedule.")
        return time.clamp(schedule.t_min, schedule.t_max)

    @contextmanager
    def in_its_own_terms(self) -> Iterator[None]:
        """A non-finite value is reported for the equation and its clock. Name the network and its time instead."""
        try:
            yield
        except FloatingPointError as error:
            if (clock := getattr(error, "time", None)) is None:
                raise
            culprit = "reward" if getattr(error, "function", "") == "payoff" else "network"
            time = self.reverse.time(torch.tensor(clock, device="cpu"))
            raise FloatingPointError(
                f"The {culprit} gave a value that is not finite, or far too large, near t={time:.4g}; expected finite "
                "values. Check its inputs' range, and that the schedule and prediction are those it was trained with."
            ) from error

    def call(
        self,
        name: str,
        function: Callable[..., Tensor],
        x: Tensor,
        *more: Tensor,
        keys: Container[str | None] | None = None,
    ) -> Tensor:
        """`function` on a flat batch of shaped states, with the conditions in `keys`. `x` is `(paths, *batch, d)`."""
        lead = x.shape[:-1]
        flat = x.clone(memory_format=torch.contiguous_format).view(-1, *self._model.shape)
        named = {
            key: value.expand(*lead, *value.shape[1:]).flatten(0, len(lead) - 1)
            for key, value in self._conditions.items()
            if keys is None or key in keys
        }
        third = [named.pop(None)] if None in named else []
        try:
            result = (evaluate := lambda: function(flat, *more, *third, **named))()  # type: ignore[arg-type]
        except (RuntimeError, TypeError, ValueError) as error:
            form = ", ".join(["x", *["t"] * len(more), *["condition"] * len(third), *(f"{key}=..." for key in named)])
            explained = (
                None if named else wrong_arguments(error, name, function, 1 + len(more + (*third,)), f"({form})")
            )
            if explained := explained or explain(
                error, name, failure_of(error, evaluate), flat, next(iter(more), None), flat=True
            ):
                raise explained from error
            raise
        if not isinstance(result, Tensor) or result.shape[:1] != flat.shape[:1]:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise ValueError(
                f"The {name} returned {found} for x of shape {tuple(flat.shape)}; expected a tensor with the same "
                "first axis. For a diffusers network, use tq.interop.from_diffusers."
            )
        return result.unflatten(0, lead)

    def payoff(self, reward: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        keys = wanted_conditions(arguments.function("reward", reward, "reward(x)"))
        return lambda v: self.call("reward", reward, self.reverse.data(v), keys=keys)

    def steered(self, reward: Callable[..., Tensor], **options: Any) -> Particles:
        def collapse(done: float) -> str:
            time = self.reverse.time(self.clock.detach().cpu().min() * (1 - done) + done)
            return f"at t={time:.3g}. Use more paths or steps, an eta of 1, or a reward that varies less."

        problem = self.sde, self.payoff(reward), self.reverse.denoised, self.start, self.clock
        code = getattr(reward, "__code__", None) or id(reward)  # the reward itself might keep the model alive
        form = code, id(self._model.network), self.sde.noise, self.clock.device, list(self._conditions)
        return steered(
            *problem, owner=self._model, form=form, collapse=collapse, report=report_missed_gradient, **options
        )

    def _predict(self, x: Tensor, t: Tensor) -> Tensor:
        result = self.call("network", self._model.network, x.to(self._half or x.dtype), t.flatten())
        if result.shape[x.ndim - 1 :] != self._model.shape:
            raise ValueError(
                f"The network returned samples of shape {tuple(result.shape[x.ndim - 1 :])}; expected "
                f"{self._model.shape}, like its input."
            )
        return result.reshape(x.shape).to(x.dtype)
