"""The inverse normal CDF, from 32-bit words."""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

# Leading bits of a word that are used. With the midpoint's bit they must fit the dtype's mantissa and sign.
_BITS = {torch.float32: 24, torch.float64: 30}
_DROPPED = 14  # mantissa bits of a float32 that do not select a parabola; the rest make it good to 1e-10
_HALF = 1 << (31 - _DROPPED)  # of the table: one half for each sign
_SIGN = -(1 << 31)  # the sign bit of an int32


@cache
def quantile_table() -> tuple[Tensor, ...]:
    """Coefficients, highest first, of the quantile of s / 2^32 as a parabola in s.

    The leading bits of s as a float select the parabola, so the pieces shrink toward the tail as they must.
    A negative s stands for the upper tail.
    """
    degree, (first, last) = 2, (exponent << (23 - _DROPPED) for exponent in (127, 158))
    edges = (np.arange(first, last + 2, dtype=np.int32) << _DROPPED).view(np.float32).astype(float)
    chebyshev = (1 + np.cos((np.arange(degree + 1) + 0.5) * np.pi / (degree + 1))) / 2
    nodes = edges[:-1] + chebyshev[:, None] * np.diff(edges)
    differences, coefficients = ndtri(nodes / 2**32), np.zeros_like(nodes)
    for order in range(1, degree + 1):  # Newton's divided differences, then his form multiplied out
        differences[order:] = np.diff(differences[order - 1 :], axis=0) / (nodes[order:] - nodes[:-order])
    for node, difference in zip(nodes[::-1], differences[::-1], strict=True):
        coefficients = np.vstack([difference, *coefficients[:-1]]) - node * coefficients
    table = np.zeros((degree + 1, 2 * _HALF))
    table[:, _HALF + first : _HALF + last + 1] = coefficients
    table[:, first : last + 1] = coefficients * -((-1.0) ** np.arange(degree + 1))[:, None]
    return tuple(map(torch.from_numpy, table[::-1]))


def _tabulated(words: Tensor, dtype: torch.dtype) -> bool:
    """In float64 on a CPU, looking a parabola up takes about 60% of the time of erfinv."""
    return words.is_cpu and dtype == torch.float64


def corners(words: Tensor, dtype: torch.dtype) -> Tensor:
    """Each word's cell alone. XOR with it takes a midpoint to a midpoint."""
    return words & -(1 << (32 - _BITS[dtype]))


def midpoints(words: Tensor, dtype: torch.dtype) -> Tensor:
    """The middle of each word's cell. For the table, it is measured from the nearer end of the range."""
    return corners(words, dtype).bitwise_xor_((1 << (31 - _BITS[dtype])) + _SIGN * _tabulated(words, dtype))


def to_normal(words: Tensor, out: Tensor) -> Tensor:
    """Write into the dense `out` the normal quantile at the midpoint of each word's cell.

    A signed word w stands for the uniform w / 2^32 + 1/2. Midpoints are exact in the dtype and symmetric
    about 0, so the result is never infinite: |z| < 5.5 in float32 and 6.2 in float64.
    """
    return quantiles(midpoints(words, out.dtype), out)


def shifted_normals(net: Tensor, shifts: Tensor, dtype: torch.dtype) -> Tensor:
    """`to_normal` of their XOR, for a `net` of `corners` and `shifts` of `midpoints`."""
    words = net ^ shifts
    return quantiles(words, torch.empty(words.shape, dtype=dtype, device=words.device))


def quantiles(words: Tensor, out: Tensor) -> Tensor:
    """`to_normal` for words that are `midpoints` already. It overwrites them."""
    if not _tabulated(words, out.dtype):
        return out.copy_(words).mul_(2.0**-31).erfinv_().mul_(math.sqrt(2))
    words = words.reshape(-1)
    s = words.double()
    index = torch.bitwise_right_shift(words.float().view(torch.int32), _DROPPED, out=words).add_(_HALF)
    square, linear, constant = quantile_table()
    slope = linear.index_select(0, index).addcmul_(torch.index_select(square, 0, index, out=out.view(-1)), s)
    torch.index_select(constant, 0, index, out=out.view(-1)).addcmul_(slope, s)
    return out
