"""Clear errors for the usual slips in a user's functions."""

import inspect
import itertools
import warnings
from typing import Any

import torch
from torch import Tensor

_SCALAR_ERRORS = ("converted to Scalar", "converted to Python scalar", "more than one value is ambiguous")
_DTYPE_ERRORS = ("same dtype", "expected scalar type", "should be the same", "mixed dtype")
_SHAPE_ERRORS = ("must match the size of tensor", "each tensor to be equal size", "same number of dimensions")
TIME_AXIS = "t has a last axis of length 1, so beside x[..., i] write t[..., 0]."


def parameters_of(function: Any) -> list[inspect.Parameter]:
    """Those of a function, or of a module's `forward`. Empty if they cannot be read."""
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except (TypeError, ValueError):
        return []


def warn_if_swapped(name: str, function: Any) -> None:
    names = [parameter.name for parameter in parameters_of(function)[:2]]
    if names[1:] == ["t"]:
        message = f"The {name}'s arguments are named ({', '.join(names)}), but it is called as {name}(t, x)."
        warnings.warn(message, stacklevel=3)


def explain(error: Exception, name: str, function: Any, inputs: list[Tensor], form: str = "") -> Exception | None:
    """A clearer error than the one raised by `function` on the `inputs` x, or t and x, if it is a known kind."""
    if error.__cause__ is not None:  # it is an explanation already
        return None
    text, x, timed = str(error), inputs[-1], len(inputs) > 1
    if isinstance(error, TypeError) and "positional argument" in text:
        return TypeError(
            f"The {name} failed with: {text}. It is called with {form or ('(t, x)' if timed else 'the state alone')}. "
            + "Wrap a function of the state alone, as in `lambda t, x: net(x)`." * (timed and not form)
        )
    if any(part in text for part in _SCALAR_ERRORS):
        time = f"t is a tensor of shape {tuple(inputs[0].shape)}, one time for each path, and " * timed
        return TypeError(
            f"The {name} used a tensor as a Python number: {time}x is a tensor of shape {tuple(x.shape)}. "
            "Write torch.exp for math.exp, .clamp(min=0) for max(..., 0), and torch.where(t < 0.5, a, b) for an `if`."
        )
    if any(part in text for part in _DTYPE_ERRORS):
        own = function.parameters() if isinstance(function, torch.nn.Module) else ()
        guess = torch.float32 if x.dtype == torch.float64 else torch.float64
        other = next(itertools.chain((p.dtype for p in own if p.dtype != x.dtype), [guess]))
        return TypeError(
            f"The {name} mixes dtypes: x0, and so x, is {x.dtype}, but the {name} seems to hold {other} tensors "
            f"({text}). Convert one side, with module.to({x.dtype})"
            + (f" or x0.to({other})." if other.itemsize > 2 else ".")
        )
    if any(part in text for part in _SHAPE_ERRORS):
        return ValueError(
            f"The {name} failed on x of shape {tuple(x.shape)}, which is (paths, *batch, d): {text}. "
            f"{(TIME_AXIS + ' ') * timed}If it holds a parameter of shape (*batch, d), expand x0 to that batch."
        )
    return None
