"""Runs a dense layer once, when two functions call it on the same values."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DEAR = {torch.nn.functional.linear, torch.addmm, torch.matmul, Tensor.matmul, Tensor.__matmul__}


class SharedLayers(TorchFunctionMode):
    """For functions that draw no random numbers. Tensors that were made in the same way get the same number."""

    def __init__(self) -> None:
        super().__init__()
        self._numbers: dict[Hashable, int] = {}  # by the way of making
        self._known: dict[Hashable, tuple[Tensor, int]] = {}  # by `_state`
        self._results: dict[int, tuple[Tensor, Hashable]] = {}

    def _name(self, value: Any) -> Hashable:
        if isinstance(value, Tensor):
            return self._known.setdefault(_state(value), (value, -1 - len(self._known)))[1]
        if isinstance(value, list | tuple):
            return tuple(map(self._name, value))
        plain = value is None or isinstance(value, int | float | str | torch.dtype | torch.memory_format)
        if isinstance(value, slice):
            return slice, self._name((value.start, value.stop, value.step))
        return repr(value) if plain or value is ... else object()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        way = function, torch.is_grad_enabled(), self._name(args), self._name(list(kwargs.items()))
        number = self._numbers.setdefault(way, len(self._numbers))
        earlier, state = self._results.get(number, (None, None))
        # A copy, since the function may write into it.
        result = earlier.clone() if earlier is not None and _state(earlier) == state else function(*args, **kwargs)
        if isinstance(result, Tensor):
            self._known.setdefault(_state(result), (result, number))
            if function in _DEAR:
                self._results.setdefault(number, (result, _state(result)))
        return result


def _state(tensor: Tensor) -> Hashable:
    return id(tensor), object() if tensor.is_inference() else tensor._version, tensor.requires_grad
