"""Finds out whether two threads may call the user's functions at once, by watching two calls.

The answer is yes only for functions that visibly keep no state: they assign to nothing that outlasts the call, draw no
random numbers, and call nothing but torch and arithmetic.
"""

import contextlib
import dis
import math
import os
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._devices import tensors_in
from .calls import Evaluation
from .problem import Problem

_TORCH, _OWN = os.path.dirname(torch.__file__), os.path.dirname(os.path.dirname(__file__))
# Python code whose own assignments are known to be harmless.
_TORCH_PARTS = ["nn/modules", "nn/functional", "_tensor", "functional", "overrides", "_jit_internal", "_VF"]
_TORCH_PARTS += ["autograd/grad_mode", "distributions", "utils/_contextlib"]
_TRUSTED = (
    _OWN + os.sep,
    "<frozen",
    contextlib.__file__,
    *(os.path.join(_TORCH, *part.split("/")) for part in _TORCH_PARTS),
)
_BUILTINS = {abs, all, any, divmod, getattr, hasattr, isinstance, iter, len, max, min, pow, round, sorted, sum}
_READERS = {"get", "items", "keys", "values", "index"}  # of containers
_ESCAPES = {"numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "backward", "data", "grad"}


class Watch(TorchFunctionMode):
    """Of one call of each function."""

    def __init__(self) -> None:
        super().__init__()
        self.stateless, self.largest = True, 0
        self.read: dict[int, tuple[Tensor, int]] = {}  # the tensors from outside, with their versions
        self._made: dict[int, Tensor] = {}
        self._codes: set[CodeType] = set()
        self._tensor_stores: set[tuple[CodeType, int]] = set()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        name = getattr(function.__self__, "__name__", "") if name == "__get__" else name
        if name == "__setitem__":
            self._tensor_stores.add(((caller := sys._getframe(1)).f_code, caller.f_lasti))
        self.stateless &= name not in _ESCAPES and kwargs.get("generator") is None
        for tensor in tensors_in((args, tuple(kwargs.values()))):
            if id(tensor) not in self._made:
                self.read.setdefault(id(tensor), (tensor, _version(tensor)))
        result = function(*args, **kwargs)
        for tensor in tensors_in((result,)):
            if id(tensor) not in self.read:
                self._made[id(tensor)], self.largest = tensor, max(self.largest, tensor.numel())
        return result

    def _profile(self, frame: FrameType, event: str, called: Any) -> None:
        code = frame.f_code
        if code is nn.Module.__setattr__.__code__:
            self.stateless = False
        elif not code.co_filename.startswith(_TRUSTED):
            self._codes.add(code)
            self.stateless &= event != "c_call" or _is_arithmetic(called)

    def __call__(self, name: str, evaluate: Evaluation, x: Tensor) -> Tensor:
        if sys.getprofile() is not None:  # it could not be put back
            self.stateless = False
            return evaluate()
        sys.setprofile(self._profile)
        try:
            return evaluate()
        finally:
            sys.setprofile(None)

    def _assigns(self, code: CodeType) -> bool:
        """Anywhere in its code, on a branch taken or not."""
        return any(
            each.opname.endswith(("STORE_ATTR", "STORE_GLOBAL", "DELETE_ATTR", "DELETE_SUBSCR"))
            or (each.opname == "STORE_DEREF" and each.argval in code.co_freevars)
            or (each.opname in ("STORE_SUBSCR", "STORE_SLICE") and (code, each.offset) not in self._tensor_stores)
            for each in dis.get_instructions(code)
        )

    @property
    def changed_nothing(self) -> bool:
        written = any(_version(tensor) != version for tensor, version in self.read.values())
        return self.stateless and not written and not any(map(self._assigns, self._codes))


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _is_arithmetic(function: Any) -> bool:
    owner, name = getattr(function, "__self__", None), function.__name__
    if isinstance(owner, dict | list | tuple):
        return name in _READERS
    module = (getattr(function, "__module__", None) or "").partition(".")[0]
    return (
        function in _BUILTINS
        or module in ("torch", math.__name__)
        or isinstance(owner, Tensor | torch.Size | float | int)
    )


def watched_twice(problem: Problem, evaluate: Callable[[], object]) -> tuple[bool, Watch]:
    """Whether the functions that `evaluate` calls keep no state, and what else was seen of them."""
    first, second = Watch(), Watch()
    with problem.dry_run():
        before = torch.get_rng_state()
        evaluate()  # so that both meet what a first call has cached
        for watch in (first, second):
            with problem.call.intercepted(watch), watch:
                evaluate()
        drew = not torch.equal(before, torch.get_rng_state())
        # A tensor that only one call reads was made where the watch cannot see, as in TorchScript.
        stateless = first.changed_nothing and second.changed_nothing and first.read.keys() == second.read.keys()
    return stateless and not drew, second
