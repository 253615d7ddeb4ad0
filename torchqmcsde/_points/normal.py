"""The inverse normal CDF, from 32-bit words."""

import math

import torch
from torch import Tensor

# Leading bits of a word that are used. With the midpoint's bit they must fit the dtype's mantissa and sign.
_BITS = {torch.float32: 24, torch.float64: 30}


def to_normal(words: Tensor, out: Tensor) -> Tensor:
    """Write into `out` the normal quantile at the midpoint of each word's cell. Overwrites `words`.

    A signed word w stands for the uniform w / 2^32 + 1/2. Midpoints are exact in the dtype and symmetric
    about 0, so the result is never infinite: |z| < 5.5 in float32 and 6.2 in float64.
    """
    half_cell = 1 << (31 - _BITS[out.dtype])
    words.bitwise_and_(-2 * half_cell).bitwise_or_(half_cell)
    return out.copy_(words).mul_(2.0**-31).erfinv_().mul_(math.sqrt(2))
