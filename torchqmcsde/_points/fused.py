"""The inverse normal CDF in float32 as one compiled loop, for CPUs. `torch.compile` does not vectorize erfinv."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from scipy.special import erfcinv
from torch import Tensor

_OFFSET = 4.0
_DEGREE = 13  # enough for float32
_LOW, _HIGH = _OFFSET**0.5, (_OFFSET + 16) ** 0.5


def _ratio(position: np.ndarray) -> np.ndarray:
    """z / x for z = sqrt(2) erfinv(x). It is nearly linear in sqrt(offset - log(1 - x^2)), here scaled to (-1, 1)."""
    exponent = _OFFSET - (_LOW + (position + 1) / 2 * (_HIGH - _LOW)) ** 2
    x = np.sqrt(-np.expm1(exponent))
    return 2**0.5 * erfcinv(np.exp(exponent) / (1 + x)) / x


@cache
def _loop() -> Callable[[Tensor, Tensor], None]:
    coefficients = polynomial.polyfit(nodes := chebyshev.chebpts1(64), _ratio(nodes), _DEGREE).tolist()

    def quantiles(words: Tensor, out: Tensor) -> None:
        x = words.float() * 2.0**-31
        position = ((_OFFSET - ((1 - x) * (1 + x)).log()).sqrt() - _LOW) * (2 / (_HIGH - _LOW)) - 1
        terms = coefficients
        while len(terms) > 1:  # Estrin's scheme: Horner's would leave the processor waiting on each product
            terms = [
                terms[i] + terms[i + 1] * position if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)
            ]
            position = position * position
        out.copy_(x * terms[0])

    return torch.compile(quantiles)


def fused_quantiles(words: Tensor, out: Tensor) -> Tensor:
    """In place of `normal.quantiles`."""
    flat = words.reshape(-1).detach(), out.view(-1).detach()
    for tensor in flat:
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
    with torch.no_grad():
        _loop()(*flat)
    return out
