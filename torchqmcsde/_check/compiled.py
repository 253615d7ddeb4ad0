"""Runs the hot functions of a method through `torch.compile`."""

import types
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

_BY_MODEL: WeakKeyDictionary[Any, dict[Any, Callable[..., Any]]] = WeakKeyDictionary()


class Compiler:
    """Each model has its own copy of a function's code, since torch limits the graphs for one code object."""

    def __init__(self, model: Any) -> None:
        self._functions = _BY_MODEL.setdefault(model, {})

    def __call__(self, function: Any, *args: Any) -> Any:
        if function not in self._functions:
            code = function.__code__.replace(co_name=f"{function.__name__}_{id(self._functions)}")
            self._functions[function] = torch.compile(types.FunctionType(code, function.__globals__))
        return self._functions[function](*args)


def varying(tensor: Tensor, *axes: int) -> Tensor:
    """A dense tensor that is no view, marked so that one graph serves every length of `axes`."""
    tensor = tensor.contiguous()
    if tensor._base is not None:  # torch would guard on the shape of the base too
        tensor = tensor.clone() if tensor.requires_grad else tensor.detach()
    for axis in axes:
        torch._dynamo.maybe_mark_dynamic(tensor, axis)
    return tensor
