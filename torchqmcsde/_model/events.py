"""Changes of state that are not continuous."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._support import arguments

MAX_JUMPS = 4096  # on an average path. Each takes a call to `effect`.


class Jumps(arguments.WithConstants):
    """Jumps at a Poisson rate. Nothing is compensated: the drift is as you wrote it.

    Args:
        rate: A number, a tensor that broadcasts to `batch`, or `rate(t, x)` of shape `(paths, *batch)`.
        effect: `effect(t, x, z)` returns the state after a jump. `z` holds standard normals, `(paths, *batch, marks)`.
        marks: How many normals a jump takes.

    Example:
        >>> import torchqmcsde as tq
        >>> merton = tq.Jumps(0.5, lambda t, s, z: s * (0.3 * z - 0.1).exp())
    """

    rate: Callable[[Tensor, Tensor], Any] | Tensor
    effect: Callable[[Tensor, Tensor, Tensor], Any]

    def __init__(self, rate: Any, effect: Callable[[Tensor, Tensor, Tensor], Any], marks: int = 1) -> None:
        super().__init__()
        if not callable(rate):
            arguments.finite("rate", rate := arguments.real_tensor("rate", rate))
            check_rate(rate)
        arguments.register(self, "rate", rate)
        arguments.register(self, "effect", arguments.function("effect", effect, "effect(t, x, z)"))
        self.marks = arguments.count("marks", marks, 0, 1 << 16)


def check_rate(rate: Tensor) -> None:
    if not rate.is_meta and (rate < 0).any():
        raise ValueError(
            f"The jump rate is {rate.min().item():g}; expected 0 or more. If it is a function of the state or a "
            "trained parameter, clamp it or pass it through softplus."
        )


class TooManyJumps(ValueError):
    pass


def too_many_jumps(count: float, most: int = MAX_JUMPS) -> TooManyJumps:
    asked = f"about {count:,.0f}" if count > most else f"over {most:,}"
    return TooManyJumps(
        f"The jump rate asks for {asked} jumps on a path; expected at most {most:,}. Shorten the "
        "horizon, or replace many small jumps by the drift and diffusion that they add up to."
    )


class Impulse(nn.Module):
    """At each of `times` the state becomes `effect(t, x)`, as with a dose or a dividend.

    A payoff that observes such a time sees the state after it. Times at `t0` or `t1` count, and those beyond do not.

    Example:
        >>> import torchqmcsde as tq
        >>> doses = tq.Impulse([8.0, 16.0], lambda t, x: x + 100)
    """

    effect: Callable[[Tensor, Tensor], Any]
    times: Tensor

    def __init__(self, times: Any, effect: Callable[[Tensor, Tensor], Any]) -> None:
        super().__init__()
        self.times = arguments.times(times, single=True)  # not a buffer, as for a `PathPayoff`
        arguments.register(self, "effect", arguments.function("effect", effect, "effect(t, x)"))


def read_events(jumps: Any) -> nn.ModuleList:
    events = list(jumps) if isinstance(jumps, list | tuple | nn.ModuleList) else [] if jumps is None else [jumps]
    for event in events:
        if not isinstance(event, Jumps | Impulse):
            raise TypeError(f"jumps holds {event!r}; expected a tq.Jumps, a tq.Impulse, or a list of them.")
    return nn.ModuleList(events)
