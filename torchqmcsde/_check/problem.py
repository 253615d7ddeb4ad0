"""One call's equation, payoff, start and times, in the form that the methods work on."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import budget_for, moved
from .._model.bounds import Bounds
from .._model.events import Impulse, Jumps
from .._model.layout import split_parts
from .._model.linear import Linear, state_first, with_outputs
from .._model.payoffs import FirstExit, RunningCost, RunningMax, dated_part
from .._model.sde import SDE, both, correlation_root
from .._support import arguments
from .._support.arguments import batch_shape
from .._support.side_effects import autocast_dtype, exact_arithmetic, untouched
from .calls import Caller, broadcasts_to, reads_only
from .compiled import Compiler
from .inputs import read_start, read_time

_WORTH_SHARING, _FEW_PATHS = 256, 16  # paths: from which to share a first drift, and that stand for all
_START_REACH = 5  # beyond it lies a mass of 3e-7


class Inputs(NamedTuple):
    """Of one call, as the user gave them."""

    sde: SDE
    payoff: Any
    x0: Any
    t0: Any
    t1: Any


class Traits(NamedTuple):
    m: int  # Brownian motions
    outputs: tuple[int, ...]
    elementwise: bool  # see `is_elementwise`
    step_bytes: int  # what autograd keeps for one path through one call of each coefficient
    dense: frozenset[str] = frozenset()  # see `Caller`


class ExitTimes(NamedTuple):
    """When the paths of a `FirstExit` leave, in multiples of the horizon."""

    stages: list[tuple[float, float]]  # where each ends, and its step
    thinning: tuple[float, ...] = ()  # when half as many paths will do
    warning: str = ""


class Problem:
    """States here are `(d, paths, *batch)`, and times broadcast to `(paths, *batch)`."""

    traits: Traits  # once it has been probed

    def __init__(self, inputs: Inputs, check: bool, compiler: Compiler | None = None) -> None:
        sde, payoff, x0, t0, t1 = self._inputs = inputs
        self.sde, self.payoff, self.compiler = sde, payoff, compiler
        start, self.dated = read_start(x0, sde, sde.state_dims), dated_part(payoff)
        start = start.with_zeros(sde.integrals) if sde.integrals else start
        self.check = check = check and not start.mean.is_meta
        self.dtype, self.device, self.d = start.mean.dtype, start.mean.device, start.mean.shape[-1]
        self.budget = budget_for(self.device)
        if check:
            arguments.finite("x0", start.mean)
        self.call, self._complex = (
            Caller(autocast_dtype(self.device), start.layout, sde.scalar_time),
            bool(start.layout and start.layout.complex),
        )
        self.noise = "general" if self._complex else sde.noise
        self.jumps = [event for event in sde.jumps if isinstance(event, Jumps)]
        self.impulses = [event for event in sde.jumps if isinstance(event, Impulse)]
        endless = isinstance(payoff, FirstExit)
        self.given_times = read_time("t0", t0, self.device, check), read_time("t1", t1, self.device, check, endless)
        # Until the paths have shown when they leave, a unit of time stands in for an infinite one.
        self.endless: ExitTimes | None = None
        self.unending = self.given_times[1] == math.inf if endless else None
        if (
            self.unending is not None
            and not self.unending.is_meta
            and (check or self.unending.is_cpu)
            and self.unending.any()
        ):
            begin, end = self.given_times
            self.endless = ExitTimes([])
            self.given_times = begin, (begin.detach().to(end.device) + 1).where(self.unending, end)
        constant, ends = self._flat_constant(), self._flat_bounds()
        self.batch = batch_shape(
            x0=start.mean.shape[:-1],
            t0=self.given_times[0].shape,
            t1=self.given_times[1].shape,
            diffusion=() if constant is None else constant.shape[: -1 if sde.noise == "diagonal" else -2],
            **{name: end.shape[:-1] for name, end in zip(("lower", "upper"), ends, strict=True) if end is not None},
            **{f"rate {i}": each.rate.shape for i, each in enumerate(self.jumps) if isinstance(each.rate, Tensor)},
        )
        self.axes = 1 + len(self.batch)
        self.x0 = state_first(start.mean, self.axes)
        self.start_root, self.quantiles = start.linear(self.axes), start.quantiles
        self.constant = None if constant is None else self._constant(self.cast(constant))
        self.bounds = None if sde.lower is None and sde.upper is None else self._bounds(*ends)
        self._drift, self.joint = sde.drift, sde.fn is not None
        self.shared_drift: Tensor | None = None
        self.host_copy: Problem | None = None  # see `on_host`

    def again(self) -> "Problem":
        """From the same inputs, as they read now."""
        other = Problem(self._inputs, self.check)
        other.call, other.endless, other.budget, other.traits = self.call, self.endless, self.budget, self.traits
        if self.unending is not None and self.endless is not None:
            other.end_at(self.given_times[1].where(self.unending, other.given_times[1]))
        _ = other.t0, other.horizon, other.correlation_root
        return other

    @property
    def reads_inputs_later(self) -> bool:
        """Whether a differentiable tensor of the user's is read after this is built, and not by a user's function."""
        late = [each.rate for each in self.jumps] + [
            getattr(each, "times", None) for each in (self.dated, *self.impulses)
        ]
        return self.quantiles is not None or any(isinstance(each, Tensor) and each.requires_grad for each in late)

    def parameters(self) -> Iterator[Tensor]:
        for part in (self.sde, self.payoff):
            if isinstance(owner := getattr(part, "__self__", part), torch.nn.Module):
                yield from owner.parameters()

    def _flat_constant(self) -> Tensor | None:
        diffusion, layout = self.sde.diffusion, self.call.layout
        if not isinstance(diffusion, Tensor):
            return None
        if diffusion.is_complex() and not self._complex:
            raise TypeError(f"diffusion is {diffusion.dtype}, but x0 is real; expected a complex x0 as well.")
        if layout is None:
            return diffusion
        return layout.packed(diffusion, "diffusion") if self.sde.noise == "diagonal" else split_parts(diffusion, -2)

    def _flat_bounds(self) -> list[Tensor | None]:
        layout, ends = self.call.layout, [self.sde.lower, self.sde.upper]
        if self._complex and any(end is not None for end in ends):
            raise ValueError(
                "x0 is complex, and the SDE has bounds; expected a real state. Stack its parts as components."
            )
        return [end if end is None or layout is None else layout.packed(end, "bound") for end in ends]

    def _bounds(self, lower: Tensor | None, upper: Tensor | None) -> Bounds:
        bounds = Bounds.of(lower, upper, self.x0)
        if self.check:
            bounds.check_start(self.x0)
        if self.check and self.quantiles is not None:
            for end in (-_START_REACH, _START_REACH):
                bounds.check_start(self.start(torch.full_like(self.x0, end)))
        elif self.check and self.start_root is not None:
            reach = _START_REACH * self.start_root.variances(self.axes).sqrt()
            if ((self.x0 - reach < bounds.lower) | (self.x0 + reach > bounds.upper)).any():
                raise ValueError(
                    f"x0 is a Gaussian that comes within {_START_REACH} standard deviations of a bound; expected a "
                    "start within the bounds. Narrow it, or take a law that keeps to them, such as a LogNormal."
                )
        return bounds

    @property
    def warning(self) -> str:
        return self.endless.warning if self.endless else ""

    def end_at(self, t1: Tensor) -> None:
        """Stand in for an infinite `t1`."""
        self.given_times = self.given_times[0], t1
        vars(self).pop("horizon", None)
        self.host_copy = None
        _ = self.horizon

    def _diagonal(self, factors: Tensor) -> Linear:
        """A complex component's two parts share one real Brownian motion."""
        if not self._complex:
            return Linear(factors, True)
        return Linear.from_matrices(
            torch.cat([part.movedim(0, -1).diag_embed() for part in factors.chunk(2)], -2), self.axes
        )

    def inside(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else self.bounds.inside(x)

    def _constant(self, diffusion: Tensor) -> Linear:
        diagonal = self.sde.noise == "diagonal"
        rows = diffusion.shape[-1 if diagonal else -2] if diffusion.ndim else 1
        if rows != self.d and not (diagonal and rows == 1):
            raise ValueError(
                f"diffusion has shape {tuple(diffusion.shape)}, but x0 has d={self.d} on its last axis; expected "
                f"a number, a vector of length {self.d}, or a ({self.d}, m) matrix."
            )
        if diagonal:
            return self._diagonal(state_first(diffusion, self.axes))
        return Linear.from_matrices(diffusion, self.axes)

    @contextmanager
    def eagerly(self) -> Iterator[None]:
        compiler, self.compiler = self.compiler, None
        try:
            yield
        finally:
            self.compiler = compiler

    @contextmanager
    def dry_run(self) -> Iterator[None]:
        """For evaluations that are no part of the result: they keep no graph, compile nothing and leave no trace."""
        with torch.no_grad(), untouched(self.device), self.eagerly(), self.call.intercepted(None):
            yield

    def cast(self, tensor: Tensor) -> Tensor:
        return moved(tensor, self.device, self.dtype)

    @cached_property
    def t0(self) -> Tensor:
        return self.cast(self.given_times[0])

    @cached_property
    def horizon(self) -> Tensor:
        """t1 - t0, subtracted before any rounding."""
        t0, t1 = self.given_times
        return self.cast(t1 - t0 if t0.device == t1.device else moved(t1, self.device) - moved(t0, self.device))

    @cached_property
    def correlation_root(self) -> Tensor | None:
        return None if self.sde.correlation is None else self.cast(correlation_root(self.sde.correlation, self.check))

    @property
    def start_dimension(self) -> int:
        """The normals that a random start takes."""
        return 0 if self.start_root is None else self.d

    def start(self, normals: Tensor) -> Tensor:
        """The state at t0, from `normals` `(start_dimension, paths, *batch)`."""
        if self.quantiles is not None:
            eps = torch.finfo(self.dtype).eps
            uniforms = torch.special.ndtr(normals).clamp(eps, 1 - eps).expand(self.d, normals.shape[1], *self.batch)
            return self.cast(self.quantiles(uniforms.movedim(0, -1))).movedim(-1, 0).contiguous()
        x = self.x0 if self.start_root is None else self.start_root.add_to(self.x0, normals)
        return x.expand(self.d, normals.shape[1], *self.batch).contiguous()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.call.field("drift", self._drift, t, self.inside(x), self.bounds is not None, separable=True)

    def first_drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift at the start. If all paths start alike, a few stand for them, unless it is random."""
        if self.start_root is None and x.shape[1] >= _WORTH_SHARING and self.device.type == "cpu":
            if self.shared_drift is not None and not torch.is_grad_enabled():
                return self.shared_drift
            drift = self.drift(t, x[:, :_FEW_PATHS].contiguous())
            if (drift == drift[:, :1]).all():
                self.shared_drift = drift[:, :1].detach().clone()  # the drift may reuse its buffer
                return drift[:, :1]
        return self.drift(t, x.contiguous())

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Linear]:
        if not self.joint:
            return self.drift(t, x), self.diffusion(t, x)
        diffusions, fn = [], self.sde.fn

        def drift(t: Tensor, x: Tensor) -> Any:
            drift, diffusion = both(fn, t, x)
            diffusions.append(diffusion)
            return drift

        function = reads_only(drift) if hasattr(fn, "_reads_only") else drift
        first = self.call.field("drift", function, t, self.inside(x), self.bounds is not None)
        return first, self.diffusion(t, x, reads_only(lambda t, x: diffusions[0]))

    def diffusion(self, t: Tensor, x: Tensor, function: Any = None) -> Linear:
        """The diffusion as given, without the correlation."""
        function, separable = (self.sde.diffusion, True) if function is None else (function, False)
        if isinstance(function, Tensor):
            assert self.constant is not None
            return self.constant
        x = self.inside(x)
        if self.sde.noise == "diagonal":
            hint = "For a (d, m) matrix, pass noise='general'. "
            return self._diagonal(
                self.call.field("diffusion", function, t, x, self.bounds is not None, hint, separable)
            )
        visible = x.movedim(0, -1)
        pack = (lambda matrix, _: split_parts(matrix, -2)) if self._complex else None
        result = self.call.run(
            "diffusion", function, t, visible, self.bounds is not None, pack, x.ndim + 1 if separable else None
        )
        if result.ndim < 2 or result.shape[-2] != self.d or not broadcasts_to(result.shape[:-1], visible.shape):
            raise ValueError(
                f"The diffusion returned shape {tuple(result.shape)} for x of shape {tuple(visible.shape)}; with "
                f"noise='general' expected (..., {self.d}, m). For one factor per component use noise='diagonal'."
            )
        self.call.watch("diffusion", result, t, x)
        return Linear.from_matrices(result, self.axes)

    def final_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The payoff's part that depends on the final state: `(paths, *batch, *outputs)`."""
        if isinstance(self.payoff, (RunningCost, FirstExit)):  # torch 2.6 cannot trace a union
            terminal = self.payoff.terminal
            return None if terminal is None else self.value("terminal cost", terminal, t, x)
        return self.value("payoff", self.payoff, t, x)

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        return self.value("running cost", self.payoff.rate, t, x, timed=True)

    def path_value(self, t: Tensor, states: Tensor) -> Tensor:
        """`states` holds the observations one after another on the path axis."""
        assert self.dated is not None
        shape = (len(self.dated.times), -1)
        visible = self._settled(states).unflatten(1, shape).movedim((1, 0), (-2, -1))
        return self.value("payoff", self.dated.fn, t, states.unflatten(1, shape)[:, -1], visible=visible)

    def after(self, name: str, effect: Callable[[Tensor, Tensor], Any], t: Tensor, x: Tensor) -> Tensor:
        """The state after a jump or an impulse."""
        return self._settled(self.call.field(name, effect, t, self._settled(x), False).expand_as(x))

    def _settled(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else self.bounds.settled(x)

    def value(
        self,
        name: str,
        function: Callable[..., Any],
        t: Tensor,
        x: Tensor,
        timed: bool = False,
        visible: Tensor | None = None,
    ) -> Tensor:
        """A function with a result for each path, such as a part of the payoff."""
        visible = self._settled(x).movedim(0, -1) if visible is None else visible
        rank = 0 if timed or not isinstance(self.payoff, RunningMax) else None  # whose function holds the maxima
        result = self.call.run(name, function, t if timed else None, visible, self.bounds is not None, rank=rank)
        if result.shape[: self.axes] != x.shape[1:] or result.numel() == 0:
            raise ValueError(
                f"The {name} returned shape {tuple(result.shape)} for an input of shape {tuple(visible.shape)}; "
                f"expected (paths, *batch, *outputs), starting with {tuple(x.shape[1:])}. Keep the path axis: "
                "reduce and index along the last axis only, as in x.sum(-1) or x[..., 0]."
            )
        self.call.watch(name, result, t, x)
        return result if timed else self.nan_unless_finite(result, x)

    @staticmethod
    def nan_unless_finite(value: Tensor, x: Tensor) -> Tensor:
        """`value`, or NaN where the state is not finite. A comparison in a payoff would hide that as a clean 0."""
        total = with_outputs(x.detach().sum(0), value.ndim - x.ndim + 1)
        if torch.compiler.is_compiling():  # which would simplify a product with 0
            return value.add(torch.where(total.isfinite(), 0, torch.nan))
        return value.add(total - total)


@contextmanager
def opened(inputs: Inputs, check: bool, compiler: Compiler | None = None) -> Iterator[Problem]:
    """The problem, in a context where the library's arithmetic is exact and what it caches is reusable."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        problem = Problem(inputs, check, compiler)
        stack.enter_context(exact_arithmetic(problem.device))
        # Made now, in the caller's grad mode: a pilot would otherwise cache them without their graph.
        if any(time.requires_grad for time in problem.given_times) or inputs.sde.correlation is not None:
            _ = problem.t0, problem.horizon, problem.correlation_root
        yield problem
