"""A function's operations as data, for a kernel.

A recording keeps the values of constants apart from the graph. Two recordings with one `key` therefore differ only in
numbers, and share a kernel.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from .following import Follower, Schema, address_of, storage_size

DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_LARGEST_CONSTANT = 1 << 22  # numbers. Each call copies it.
_PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmv", "baddbmm"}
_SERIES = {"exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid", "softplus", "silu", "gelu", "_softmax"}
_SERIES |= {"erf", "erfc", "erfcx", "erfinv", "log_ndtr"}
_SERIES_TERMS = 12
_COPIES = {"clone", "cat", "stack", "t_copy", "copy"}


class Untraceable(Exception):
    """Its text completes "The paths ran eagerly, since ..."."""


class NeedsGraph(Untraceable):
    """The function reads a tensor that requires a gradient, in grad mode."""


class View(NamedTuple):
    """A traced tensor."""

    storage: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype


class Constant(NamedTuple):
    """Its values lie in the recording's pool, from `start` on. A Python number has no `shape`."""

    start: int
    shape: tuple[int, ...] | None
    dtype: torch.dtype
    stored: tuple[int, ...] = ()  # the shape before it was expanded


class Indices(NamedTuple):
    """A constant that says which entries to take, and so belongs to the graph."""

    data: bytes
    shape: tuple[int, ...]
    dtype: str


class Operation(NamedTuple):
    name: str
    args: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    results: tuple[View | None, ...]
    function: str  # the user's, in which it was met


class Recording(NamedTuple):
    inputs: tuple[View, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[View | Constant, ...]
    sizes: tuple[int, ...]  # of the storages
    pool: np.ndarray
    numbers: int  # that its operations compute
    unrolled: int  # what a kernel's code has besides: the terms of products, and the series of functions
    products: int  # the terms of those products
    trainable: bool  # whether a constant requires a gradient

    @property
    def key(self) -> Hashable:
        return self[:4]


def is_simple_power(exponent: Any) -> bool:
    """Whether products and a square root give it."""
    return isinstance(exponent, int | float) and (abs(exponent) == 0.5 or (abs(exponent) <= 16 and exponent % 1 == 0))


class Recorder(Follower):
    """It gives up after operations that compute `limit` numbers in all, or if it is `graphed` and meets a parameter."""

    def __init__(self, inputs: Sequence[Tensor], limit: int, graphed: bool) -> None:
        super().__init__()
        self.refusal: Untraceable | None = None  # kept, in case the function catches it
        self._limit, self._graphed, self._trainable = limit, graphed, False
        self._sizes: list[int] = []
        self._constants: dict[Hashable, Constant] = {}
        self._views: dict[int, View] = {}  # by the tensor's id
        self._numbers_met = 0  # in the present function
        self._pool: list[np.ndarray] = []
        self._pooled = self._numbers = self._unrolled = self._products = 0
        self._operations: list[Operation] = []
        self._inputs = tuple(map(self._traced, inputs))

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or Untraceable(f"the {self.function or 'step'} {reason}")
        raise self.refusal

    def call(self, name: str, function: Callable[..., Any], inputs: Sequence[Tensor]) -> Any:
        """The numbers in a user's function may change from call to call, as the library's own do not."""
        self._numbers_met = 0
        return super().call(name, function, inputs)

    def mark(self, name: str, args: Sequence[Any], results: Sequence[Tensor] = ()) -> None:
        """Add an operation that torch does not have. The `results` must be new tensors."""
        self._paused = True  # reading a constant calls torch
        try:
            described = tuple(map(self._argument, args))
        finally:
            self._paused = False
        self._operations.append(Operation(name, described, (), tuple(map(self._traced, results)), self.function))

    def finished(self, outputs: Sequence[Tensor]) -> Recording:
        if self.refusal:
            raise self.refusal
        self._are_traced(outputs, "return")
        described = tuple(map(self._argument, outputs))
        pool = np.concatenate([np.empty(0), *self._pool])
        operations, sizes = tuple(self._operations), tuple(self._sizes)
        counts = self._numbers, self._unrolled, self._products
        return Recording(self._inputs, operations, described, sizes, pool, *counts, self._trainable)

    def is_traced(self, tensor: Tensor) -> bool:
        return id(tensor) in self._views or super().is_traced(tensor)

    def _read(self, constant: Tensor) -> None:
        if not constant.is_cpu:
            self.refuse("reads a tensor that is not on the CPU")
        if constant.requires_grad:
            self._trainable = True
            if self._graphed:
                self.refusal = NeedsGraph()
                raise self.refusal

    def _reshaped(self, tensor: Tensor) -> None:
        self._views.pop(id(tensor), None)

    def _traced(self, tensor: Tensor) -> View:
        if (view := self._views.get(id(tensor))) is None:
            if tensor.dtype not in DTYPES:
                self.refuse(f"computes in {tensor.dtype}")
            address = address_of(tensor) or -len(self._sizes) - 1  # an empty tensor has none
            if (storage := self._storages.get(address)) is None:
                storage = self._storages[address] = len(self._sizes)
                self._sizes.append(storage_size(tensor))
            view = View(storage, int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride(), tensor.dtype)
            self._views[id(tensor)] = view
            self._alive.append(tensor)
        return view

    def _pooled_at(self, values: np.ndarray) -> int:
        self._pool.append(values)
        self._pooled += len(values)
        return self._pooled - len(values)

    def _constant(self, tensor: Tensor) -> Constant:
        shape, strides = tuple(tensor.shape), tensor.stride()
        stored = tuple(size if stride else min(size, 1) for size, stride in zip(shape, strides, strict=True))
        if (size := math.prod(stored)) > _LARGEST_CONSTANT:
            self.refuse(f"is too large: it reads a tensor of {size:,} numbers")
        values = tensor.detach().as_strided(stored, strides).to(torch.float64).numpy().flatten()
        # NumPy may have written into it unseen, so the values are part of the key.
        if (key := (tensor.data_ptr(), shape, strides, tensor.dtype, values.tobytes())) not in self._constants:
            if tensor.dtype == torch.int64 and (abs(values) >= 2**53).any():
                self.refuse("reads integers too large for float64")
            self._alive.append(tensor)
            self._constants[key] = Constant(self._pooled_at(values), shape, tensor.dtype, stored)
        return self._constants[key]

    def _argument(self, value: Any, name: str = "", numeric: bool = False) -> Any:
        if isinstance(value, Tensor):
            if self.is_traced(value):
                return self._traced(value)
            if value.dtype not in DTYPES:
                self.refuse(f"computes in {value.dtype}")
            if name in ("index", "indices"):
                array = value.numpy()
                return Indices(array.tobytes(), array.shape, array.dtype.name)
            return self._constant(value)
        if isinstance(value, list | tuple):
            return tuple(self._argument(each, name) for each in value)
        if isinstance(value, complex):
            self.refuse("computes with complex numbers")
        if numeric and self.function and type(value) in (int, float):
            structural = is_simple_power(value) if name == "exponent" else type(value) is int and abs(value) >= 2**53
            if not structural:
                return self._number(value)
        return value

    def _number(self, value: float) -> Constant:
        """A function that is called again meets the same numbers in the same order, so that its repeats can merge."""
        self._numbers_met += 1
        if (key := (self.function, self._numbers_met, repr(value))) not in self._constants:
            dtype = torch.float64 if type(value) is float else torch.int64
            self._constants[key] = Constant(self._pooled_at(np.array([float(value)])), None, dtype)
        return self._constants[key]

    def _overwrite(self, constant: Tensor, traced: bool) -> None:
        if traced:
            whole = constant.as_strided((storage_size(constant),), (1,), 0)
            self._operations.append(Operation("clone", (self._constant(whole),), (), (self._traced(whole),), ""))

    def _check_sorted(self, boundaries: Tensor) -> None:
        """Else the result depends on how the search is made."""
        if not self.is_traced(boundaries) and not (boundaries[..., 1:] >= boundaries[..., :-1]).all():
            self.refuse("searches a table that is not sorted")

    def _applied(self, func: Any, schema: Schema, args: Any, kwargs: dict[str, Any]) -> Any:
        name = schema.name
        if name == "_is_all_true":  # an assertion, as in torch.distributions: the kernel checks it on every path
            self._operations.append(Operation("require", (self._traced(args[0]),), (), (), self.function))
            return torch.ones((), dtype=torch.bool, device="cpu")
        if schema.reads_values and name != "index":
            self.refuse(f"branches on data, or reads it (`{'item' if name == '_local_scalar_dense' else name}`)")

        argument, numeric = self._argument, schema.numeric
        arguments = tuple([argument(each, key, key in numeric) for key, each in zip(schema.names, args, strict=False)])
        keywords = tuple([(key, argument(each, key, key in numeric)) for key, each in kwargs.items() if key != "out"])
        if name in ("searchsorted", "bucketize"):
            self._check_sorted(args[name == "bucketize"])
        result = self._unmasked(func, schema, args, kwargs)
        results = result if isinstance(result, tuple | list) else (result,)
        if results and isinstance(results[0], Tensor):
            self._count(name, args, results[0])
        elif result is not None:
            self.refuse(f"branches on data, or reads it (`{name}`)")
        views = tuple([None if each is None else self._traced(each) for each in results])
        self._operations.append(Operation(name, arguments, keywords, views, self.function))
        return result

    def _count(self, name: str, args: Any, result: Tensor) -> None:
        if name in _PRODUCTS:
            self._products += (terms := result.numel() * args[-2].shape[-1])
            self._unrolled += terms
        elif name not in _COPIES:
            self._numbers += result.numel()
            self._unrolled += result.numel() * _SERIES_TERMS * (name.removeprefix("special_") in _SERIES)
        if self._numbers + self._unrolled > self._limit:
            self.refuse(f"is too large to gain from a kernel (`{name}`)")
