"""Counter-based random words: integer arithmetic only, so that every device gives the same bits."""

from torch import Tensor

# The multipliers of Chris Wellons's "lowbias32" hash, as signed 32-bit integers.
_FIRST, _SECOND = 0x7FEB352D, 0x846CA68B - (1 << 32)


def _fold(words: Tensor, bits: int) -> Tensor:
    # torch's right shift copies the sign bit; the mask makes it a logical shift.
    return (words >> bits).bitwise_and_((1 << (32 - bits)) - 1).bitwise_xor_(words)


def mix(words: Tensor) -> Tensor:
    """A bijection of int32 words in which every input bit affects every output bit."""
    return _fold(_fold(_fold(words, 16).mul_(_FIRST), 15).mul_(_SECOND), 16)


def combine(first: Tensor, second: Tensor) -> Tensor:
    """Hash two broadcasting tensors of already random words. Cheaper than `mix`; the high bits are best."""
    return _fold((first ^ second).mul_(_FIRST), 15).add_(first).mul_(_SECOND)
