"""The result of a call."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from .propagation import propagate

_WITHHELD: ContextVar[list[str] | None] = ContextVar("withheld", default=None)
_OWN_CODE = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(torch.__file__) + os.sep)


class ConvergenceWarning(UserWarning):
    """A result cannot be trusted. The message says why, and what to try."""


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages, for a caller that makes several estimates and reports on one."""
    token = _WITHHELD.set(messages := list[str]())
    try:
        yield messages
    finally:
        _WITHHELD.reset(token)


def warn(message: str) -> None:
    """Warn at the user's own line."""
    if (withheld := _WITHHELD.get()) is not None:
        withheld.append(message)
        return
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_CODE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=depth)


class LevelRow(NamedTuple):
    """One level of an estimate. Tensors have the shape of `Estimate.value`."""

    level: int
    paths: int
    mean: Tensor
    stderr: Tensor


def t_quantile(confidence: float, replicates: int) -> float:
    """The half-width of a Student t interval, in standard errors."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence!r}; expected a number between 0 and 1, such as 0.95.")
    return float(stdtrit(replicates - 1, (1 + confidence) / 2)) if replicates > 1 else math.nan


def _rounded(value: float, error: float) -> str:
    """`value` down to the second digit of `error`."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 12:
        return f"{value:.{decimals}f}"
    magnitude = math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(15, magnitude + decimals)}e}"


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """An expectation with its error bar.

    Attributes:
        value: The estimate, `(*batch, *outputs)`. Differentiable.
        stderr: Its standard error, from the spread of the replicates. NaN with one replicate.
        bias: The estimated size of the discretization or truncation error. None on a single fixed grid.
        method: The name of the estimator.
        paths: Paths behind the value, over all levels and replicates.
        replicates: Independent randomizations.
        levels: A row `(level, paths, mean, stderr)` for each level. The means add up to `value`.
    """

    value: Tensor
    stderr: Tensor
    bias: Tensor | None
    method: str
    paths: int
    replicates: int
    levels: tuple[LevelRow, ...]
    _trusted: bool | Tensor = field(default=True)
    _choices: str = ""  # the scheme, grids and variance reduction, in a few words
    _replicates: Tensor | None = None  # each one's value, in float64

    @property
    def converged(self) -> bool:
        """False if the value or its error bar cannot be trusted."""
        return bool(self._trusted)

    def interval(self, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """The Student t interval `(low, high)`, widened by `bias`."""
        half_width = t_quantile(confidence, self.replicates) * self.stderr
        if self.bias is not None:
            half_width = half_width + self.bias
        return self.value.detach() - half_width, self.value.detach() + half_width

    def map(self, fn: Callable[[Tensor], Any]) -> "Estimate":
        """A smooth function of the value, such as a variance, a ratio or a logarithm, with its own error bar and bias.

        Example:
            >>> import torch, torchqmcsde as tq
            >>> sde = tq.SDE(lambda t, x: 0, 2.0)
            >>> moments = tq.expectation(sde, lambda x: torch.cat([x, x * x], -1), 1.0, 1.0, seed=0)
            >>> round(float(moments.map(lambda m: m[1] - m[0] ** 2)), 1)
            4.0
        """
        if not callable(fn):
            raise TypeError(f"fn is {fn!r}; expected a function of the estimate's value.")
        found = propagate(fn, self.value, self.stderr, self.bias, self._replicates)
        if self.converged and not found.smooth:
            warn(
                "The function is not finite and smooth across the estimate's error bar, so the new bar means little. "
                "Tighten the tolerance, or use more samples."
            )
        value, stderr, bias, replicates, smooth = found
        row = LevelRow(0, self.paths, value.detach(), stderr)
        return replace(
            self,
            value=value,
            stderr=stderr,
            bias=bias,
            levels=(row,),
            _trusted=self.converged and smooth,
            _replicates=replicates,
        )

    def __float__(self) -> float:
        if self.value.numel() != 1:
            raise TypeError(
                f"This estimate has shape {tuple(self.value.shape)}, and float() needs a single number. "
                "Use .value instead."
            )
        return self.value.item()

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        notes = [self.method, f"{self.paths:,} paths"]
        if self.value.is_meta:
            return f"Estimate of shape {tuple(self.value.shape)} ({', '.join(notes)})"
        if self.bias is not None:
            notes.insert(0, f"bias {self.bias.max().item():.1e}")
        if not self.converged:
            notes.append("NOT CONVERGED")
        return f"{self._entries()} ({', '.join(notes)})"

    def _entries(self, most: int = 4) -> str:
        bias = torch.zeros_like(self.stderr) if self.bias is None else self.bias.nan_to_num(0, 0)
        columns = (tensor.flatten()[:most].tolist() for tensor in (self.value, self.stderr, bias))
        entries = [
            _rounded(value, max(stderr, bias)) + ("" if math.isnan(stderr) else f" ± {stderr:.1e}")
            for value, stderr, bias in zip(*columns, strict=True)
        ]
        if self.value.ndim == 0:
            return entries[0]
        if self.value.numel() > most:
            entries.append(f"... shape {tuple(self.value.shape)}")
        return f"[{', '.join(entries)}]"
