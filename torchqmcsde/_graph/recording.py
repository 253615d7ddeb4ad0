"""The operations that a function applies to the paths, as torch's dispatcher sees them.

A tensor is *traced* if its values come from the function's arguments. All else is a constant: it is computed as usual,
by any operation, and the recording keeps its value apart from the graph. Two recordings with one `key` therefore
differ only in numbers, and share a kernel.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .._devices import tensors_in

DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_LARGEST_CONSTANT = 1 << 22  # numbers. Each call copies it.
_SHAPE_ONLY = {f"{fill}_like" for fill in ("zeros", "ones", "full", "empty")}
_SHAPE_ONLY |= {f"new_{fill}" for fill in ("zeros", "ones", "full", "empty", "empty_strided")}
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
_PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmv", "baddbmm"}
_SERIES = {"exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid", "softplus", "silu", "gelu", "_softmax"}
_SERIES |= {"erf", "erfc", "erfcx", "erfinv", "log_ndtr"}
_SERIES_TERMS = 12
_COPIES = {"clone", "cat", "stack", "t_copy", "copy"}
_EXITS = {"numpy", "__array__", "tolist", "data_ptr", "untyped_storage", "storage", "__dlpack__", "__repr__", "apply_"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # they read a list's tensors unseen

RECORDER: ContextVar["Recorder | None"] = ContextVar("recorder", default=None)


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
    trainable: bool  # whether a constant requires a gradient

    @property
    def key(self) -> Hashable:
        return self[:4]


class _Schema(NamedTuple):
    name: str
    view: bool
    writes: bool
    random: bool
    reads_values: bool
    names: tuple[str, ...]
    numeric: frozenset[str]  # the arguments that take a number to compute with, and not an axis or a size


@cache
def _schema(operation: Any) -> _Schema:
    name, arguments, tags = operation.overloadpacket.__name__, operation._schema.arguments, operation.tags
    writes = operation._schema.is_mutable and torch.Tag.inplace_view not in tags
    kinds = ("Tensor", "number", "float", "Optional[Tensor]", "Optional[number]", "Optional[float]")
    return _Schema(
        name=name.strip("_").removeprefix("i") if name.startswith("__") else name.removesuffix("_"),
        view=operation.is_view or name in _UNMARKED_VIEWS or torch.Tag.inplace_view in tags,
        writes=writes,
        random=torch.Tag.nondeterministic_seeded in tags,
        reads_values=torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags,
        names=tuple(each.name for each in arguments),
        numeric=frozenset(each.name for each in arguments if str(each.type) in kinds) - {"ord", "correction"},
    )


def _address(tensor: Tensor) -> int:
    """Of its storage."""
    return tensor.data_ptr() - tensor.storage_offset() * tensor.element_size() if tensor.numel() else 0  # type: ignore[return-value]


def _is_plain(tensor: Tensor) -> bool:
    dispatches = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return tensor.is_cpu and tensor.layout == torch.strided and not dispatches


def is_simple_power(exponent: Any) -> bool:
    """Whether products and a square root give it."""
    return isinstance(exponent, int | float) and (abs(exponent) == 0.5 or (abs(exponent) <= 16 and exponent % 1 == 0))


class _Exits(TorchFunctionMode):
    """Sees the ways out of torch, which pass no dispatcher."""

    def __init__(self, recorder: "Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in _EXITS or name in _CONSTRUCTORS:
            read = args if name in _EXITS else [each for each in args if not isinstance(each, Tensor)]
            if any(map(self._recorder.is_traced, tensors_in(read))):
                self._recorder.refuse(f"leaves torch (`{name.strip('_')}`)")
        return function(*args, **(kwargs or {}))


class Recorder(TorchDispatchMode):
    """It gives up after operations that compute `limit` numbers in all, or if it is `graphed` and meets a parameter."""

    def __init__(self, inputs: Sequence[Tensor], limit: int, graphed: bool) -> None:
        super().__init__()
        self.refusal: Untraceable | None = None  # kept, in case the function catches it
        self._limit, self._graphed, self._trainable = limit, graphed, False
        self._function, self._paused = "", False
        self._alive: list[Any] = []  # so that no address is used twice
        self._storages: dict[int, int] = {}  # the traced ones, by address
        self._sizes: list[int] = []
        self._made: set[int] = set()  # the constants that it may write into
        self._constants: dict[Hashable, Constant] = {}
        self._views: dict[int, View] = {}  # by the tensor's id
        self._numbers_met = 0  # in the present function
        self._pool: list[np.ndarray] = []
        self._pooled = self._numbers = self._unrolled = 0
        self._operations: list[Operation] = []
        self._inputs = tuple(map(self._traced, inputs))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else the first recording imports Dynamo, which takes over a second

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or Untraceable(f"the {self._function or 'step'} {reason}")
        raise self.refusal

    def call(self, name: str, function: Callable[..., Any], inputs: Sequence[Tensor]) -> Any:
        """One of the user's functions. Its numbers may change from call to call, as the library's own do not."""
        before, self._function, self._numbers_met = self._function, name, 0
        try:
            with _Exits(self):
                return function(*inputs)
        finally:
            self._function = before

    def mark(self, name: str, args: Sequence[Any], results: Sequence[Tensor] = ()) -> None:
        """Add an operation that torch does not have. The `results` must be new tensors."""
        self._paused = True  # reading a constant calls torch
        try:
            described = tuple(map(self._argument, args))
        finally:
            self._paused = False
        self._operations.append(Operation(name, described, (), tuple(map(self._traced, results)), self._function))

    def finished(self, outputs: Sequence[Tensor]) -> Recording:
        if self.refusal:
            raise self.refusal
        self._are_traced(outputs, "return")
        described = tuple(map(self._argument, outputs))
        pool = np.concatenate([np.empty(0), *self._pool])
        operations, sizes = tuple(self._operations), tuple(self._sizes)
        return Recording(
            self._inputs, operations, described, sizes, pool, self._numbers, self._unrolled, self._trainable
        )

    def is_traced(self, tensor: Tensor) -> bool:
        return id(tensor) in self._views or _address(tensor) in self._storages

    def _are_traced(self, tensors: Iterable[Tensor], use: str) -> bool:
        """Whether any is. The others are checked."""
        found = False
        for tensor in tensors:
            if id(tensor) in self._views:
                found = True
            elif not _is_plain(tensor):
                self.refuse(f"hands `{use}` a tensor that is not a plain one on the CPU")
            elif _address(tensor) in self._storages:
                found = True
            elif tensor.requires_grad:
                self._trainable = True
                if self._graphed:
                    self.refusal = NeedsGraph()
                    raise self.refusal
        return found

    def _traced(self, tensor: Tensor) -> View:
        if (view := self._views.get(id(tensor))) is None:
            if tensor.dtype not in DTYPES:
                self.refuse(f"computes in {tensor.dtype}")
            address = _address(tensor) or -len(self._sizes) - 1  # an empty tensor has none
            if (storage := self._storages.get(address)) is None:
                storage = self._storages[address] = len(self._sizes)
                self._sizes.append(tensor.untyped_storage().nbytes() // tensor.element_size())
            view = View(storage, int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride(), tensor.dtype)
            self._views[id(tensor)] = view
            self._alive.append(tensor)
        return view

    def _pooled_at(self, values: np.ndarray) -> int:
        self._pool.append(values)
        self._pooled += len(values)
        return self._pooled - len(values)

    def _constant(self, tensor: Tensor) -> Constant:
        key = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
        if key not in self._constants:
            stored = tuple(size if stride else min(size, 1) for size, stride in zip(*key[1:3], strict=True))
            if (size := math.prod(stored)) > _LARGEST_CONSTANT:
                self.refuse(f"is too large: it reads a tensor of {size:,} numbers")
            values = tensor.detach().as_strided(stored, key[2]).to(torch.float64, copy=True).numpy().ravel()
            if tensor.dtype == torch.int64 and (abs(values) >= 2**53).any():
                self.refuse("reads integers too large for float64")
            self._alive.append(tensor)
            self._constants[key] = Constant(self._pooled_at(values), tuple(tensor.shape), tensor.dtype, stored)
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
        if numeric and self._function and type(value) in (int, float):
            structural = is_simple_power(value) if name == "exponent" else type(value) is int and abs(value) >= 2**53
            if not structural:
                return self._number(value)
        return value

    def _number(self, value: float) -> Constant:
        """A function that is called again meets the same numbers in the same order, so that its repeats can merge."""
        self._numbers_met += 1
        if (key := (self._function, self._numbers_met, repr(value))) not in self._constants:
            dtype = torch.float64 if type(value) is float else torch.int64
            self._constants[key] = Constant(self._pooled_at(np.array([float(value)])), None, dtype)
        return self._constants[key]

    def _prepare_to_write(self, schema: _Schema, target: Tensor, traced: bool) -> None:
        if self.is_traced(target) or not target.numel():
            return
        if _address(target) not in self._made:
            self.refuse(f"keeps state: it writes into a tensor that outlasts the call (`{schema.name}`)")
        self._constants.clear()
        if traced:  # all of its storage is traced from here on
            whole = target.as_strided((target.untyped_storage().nbytes() // target.element_size(),), (1,), 0)
            self._operations.append(Operation("clone", (self._constant(whole),), (), (self._traced(whole),), ""))

    def _passed_view(self, schema: _Schema, source: Tensor, result: Any) -> Any:
        if schema.name == "lift_fresh":
            self._made.add(_address(result))
            self._alive.append(result)
        elif self._are_traced([source], schema.name):
            if result is source:  # its shape may have changed in place
                self._views.pop(id(source), None)
            elif isinstance(result, Tensor) and result.numel() and not self.is_traced(result):
                self.refuse(f"calls `{schema.name}` in inference mode")
        return result

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        schema, kwargs = _schema(func), kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        if schema.view:
            return self._passed_view(schema, args[0], func(*args, **kwargs))
        if schema.random:
            self.refuse(f"draws random numbers (`{schema.name}`)")

        tensors = list(tensors_in((*args, *kwargs.values())))
        traced = self._are_traced(tensors, schema.name) and schema.name not in _SHAPE_ONLY
        if schema.writes:
            for target in tensors_in((kwargs.get("out", args[0]),)):
                self._prepare_to_write(schema, target, traced)
                if "out" in kwargs:  # which may be resized
                    self._views.pop(id(target), None)
        if schema.name == "native_batch_norm" and args[5] and args[3] is not None:  # its schema hides the write
            self.refuse("keeps state: it updates a batch norm's statistics")
        if traced:
            return self._recorded(func, schema, args, kwargs)

        result = func(*args, **kwargs)
        self._alive.append(result)
        given = set(map(_address, tensors))
        self._made.update(address for address in map(_address, tensors_in((result,))) if address not in given)
        return result

    def _recorded(self, func: Any, schema: _Schema, args: Any, kwargs: dict[str, Any]) -> Any:
        name = schema.name
        if name == "_is_all_true":  # an assertion, as in torch.distributions: the kernel checks it on every path
            self._operations.append(Operation("require", (self._traced(args[0]),), (), (), self._function))
            return torch.ones((), dtype=torch.bool, device="cpu")
        if schema.reads_values and name != "index":
            self.refuse(f"branches on data, or reads it (`{'item' if name == '_local_scalar_dense' else name}`)")

        argument, numeric = self._argument, schema.numeric
        arguments = tuple([argument(each, key, key in numeric) for key, each in zip(schema.names, args, strict=False)])
        keywords = tuple([(key, argument(each, key, key in numeric)) for key, each in kwargs.items() if key != "out"])
        if name in ("index", "index_put"):  # a mask is taken to hold everywhere, which fixes the shapes
            args = (args[0], [self._full_mask(each) for each in args[1]], *args[2:])
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else (result,)
        if results and isinstance(results[0], Tensor):
            self._count(name, args, results[0])
        elif result is not None:
            self.refuse(f"branches on data, or reads it (`{name}`)")
        views = tuple([None if each is None else self._traced(each) for each in results])
        self._operations.append(Operation(name, arguments, keywords, views, self._function))
        return result

    def _full_mask(self, index: Tensor | None) -> Tensor | None:
        masks = index is not None and index.dtype == torch.bool and self.is_traced(index)
        return torch.ones_like(index) if index is not None and masks else index

    def _count(self, name: str, args: Any, result: Tensor) -> None:
        if name in _PRODUCTS:
            self._unrolled += result.numel() * args[-2].shape[-1]
        elif name not in _COPIES:
            self._numbers += result.numel()
            self._unrolled += result.numel() * _SERIES_TERMS * (name.removeprefix("special_") in _SERIES)
        if self._numbers + self._unrolled > self._limit:
            self.refuse(f"is too large to gain from a kernel (`{name}`)")
