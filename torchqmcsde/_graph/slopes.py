"""The derivatives of the primitives. Each rule takes the result's cotangent g, the result y, and the operands.

Where a function has no derivative, they give what torch gives.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .nodes import Value, call, where
from .pointwise import cos, exp, log, sign, sin

Rule = Callable[..., Sequence[Any]]  # a cotangent for each of the leading operands, or None

_ERF = 2 / math.sqrt(math.pi)  # its slope at 0
_DENSITY = 1 / math.sqrt(2 * math.pi)  # the normal one, at 0


def _power(g: Value, y: Value, base: Value, exponent: Value) -> Sequence[Value]:
    return (
        where(exponent.equals(0), 0, g * exponent * call("pow", base, exponent - 1)),
        where(base.equals(0) & (exponent >= 0), 0, g * y * log(base)),
    )


def _product(g: Value, _: Value, a: Value, b: Value, *added: Value) -> Sequence[Value]:
    return g * b, g * a, g


SLOPES: dict[str, Rule] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": _product,
    "fma": _product,
    "div": lambda g, y, a, b: (g / b, -g * (y / b)),
    "rem": lambda g, y, a, b: (g, -g * call("trunc", a / b)),
    "neg": lambda g, y, x: (-g,),
    "abs": lambda g, y, x: (g * sign(x),),
    "copysign": lambda g, y, size, _: (g * sign(size) * sign(y),),
    "cast": lambda g, y, x: (g.to(x.dtype),),
    "select": lambda g, y, condition, *_: (None, where(condition, g, 0), where(condition, 0, g)),
    "sqrt": lambda g, y, x: (g / (2 * y),),
    "pow": _power,
    "exp": lambda g, y, x: (g * y,),
    "expm1": lambda g, y, x: (g * (y + 1),),
    "log": lambda g, y, x: (g / x,),
    "log1p": lambda g, y, x: (g / (1 + x),),
    "sin": lambda g, y, x: (g * cos(x),),
    "cos": lambda g, y, x: (-g * sin(x),),
    "atan": lambda g, y, x: (g / (1 + x * x),),
    "erf": lambda g, y, x: (g * _ERF * exp(-x * x),),
    "erfc": lambda g, y, x: (-g * _ERF * exp(-x * x),),
    "erfcx": lambda g, y, x: (g * (2 * x * y - _ERF),),
    "erfinv": lambda g, y, x: (g / _ERF * exp(y * y),),
    "ndtri": lambda g, y, x: (g / _DENSITY * exp(y * y / 2),),
    "log_ndtr": lambda g, y, x: (g * _DENSITY * exp(-(y + x * x / 2)),),
}
