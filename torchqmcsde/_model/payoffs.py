"""Payoffs that depend on more than the final state."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from . import arguments


class PathPayoff(nn.Module):
    """A payoff `fn(xs)` of the states at some times, with `xs` of shape `(paths, *batch, len(times), d)`.

    The times run from `t0` toward `t1`, and may equal either. Every grid passes through them exactly.

    Example:
        >>> import torchqmcsde as tq
        >>> asian = tq.PathPayoff(lambda xs: (xs[..., 0].mean(-1) - 100).relu(), [0.25, 0.5, 0.75, 1.0])
    """

    fn: Callable[[Tensor], Any]
    times: Tensor

    def __init__(self, fn: Callable[[Tensor], Any], times: Any) -> None:
        super().__init__()
        arguments.register(self, "fn", arguments.function("fn", fn, "fn(xs)"))
        times = arguments.real_tensor("times", times)
        if times.ndim != 1 or len(times) == 0:
            raise ValueError(f"times has shape {tuple(times.shape)}; expected a list of one or more times.")
        arguments.finite("times", times)
        self.times = times  # not a buffer: grids are laid out on the host, and .float() must not round them


class RunningCost(nn.Module):
    """The integral of `rate(t, x)` over the time that passes, plus `terminal(x)` at the end.

    Both return `(paths, *batch, *outputs)`. A positive rate gives a positive cost in backward time too.

    Example:
        >>> import torchqmcsde as tq
        >>> cost = tq.RunningCost(lambda t, x: x.square().sum(-1), terminal=lambda x: x.abs().sum(-1))
    """

    rate: Callable[[Tensor, Tensor], Any]
    terminal: Callable[[Tensor], Any] | None

    def __init__(self, rate: Callable[[Tensor, Tensor], Any], terminal: Callable[[Tensor], Any] | None = None) -> None:
        super().__init__()
        arguments.register(self, "rate", arguments.function("rate", rate, "rate(t, x)"))
        if terminal is not None:
            arguments.function("terminal", terminal, "terminal(x)")
        arguments.register(self, "terminal", terminal)
