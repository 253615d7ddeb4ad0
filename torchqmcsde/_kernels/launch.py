"""A compiled program with one call's constants, and its launch on tensors."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._graph.adjoint import adjoint
from .._graph.program import Port, Program
from .._graph.recording import Untraceable
from .cache import native
from .code import address_of_array, packed
from .llvm import Native, vector_bytes
from .table import Rows
from .vector import vector_source

_SLICE_WORK = 1 << 29  # instructions times paths and rows, between two chances to stop: about a tenth of a second
_EXTENDING = threading.Lock()  # an adjoint adds to the graph of its program
_NUMPY = {torch.float64: np.float64, torch.float32: np.float32, torch.int64: np.int64}


class Compiled:
    """What all calls with one graph share. `trusted` says that it has agreed with torch."""

    def __init__(self, program: Program, lanes: int, extra: np.ndarray) -> None:
        self.program, self.lanes, self.extra, self.trusted = program, lanes, extra, False
        text, self.sources, self.scratch, self.work = vector_source(program, lanes)
        self.code: Native = native(text)
        self.reached: list[bool] = []  # with a graph: the inputs that a gradient gets to
        self.trained: list[bool] = []  # and likewise, the trained constants
        self._adjoints: dict[Hashable, Compiled] = {}

    @classmethod
    def of(cls, program: Program, extra: np.ndarray, vectors: int) -> "Compiled":
        """More `vectors` at a time hide the latency of a chain of operations, and take longer to compile."""
        size = max(4, *(port.dtype.itemsize for port in (*program.inputs, *program.outputs)))
        return cls(program, vectors * vector_bytes() // size, extra)

    def adjoint(self, seeded: tuple[bool, ...], taped: bool) -> "Compiled":
        with _EXTENDING:
            if (seeded, taped) not in self._adjoints:
                program = adjoint(self.program, seeded)
                compiled = Compiled(program.with_tape() if taped else program, self.lanes, np.empty(0))
                compiled.code.publish()
                self._adjoints[seeded, taped] = compiled
            return self._adjoints[seeded, taped]


class _Laid(NamedTuple):
    """A tensor with its paths side by side in memory, and its bytes from row to row, item to item, entry to entry."""

    tensor: Tensor
    by_row: int
    by_item: int
    by_entry: int


def _laid(tensor: Tensor, rowed: bool, batch: tuple[int, ...], paths: int, padded: int) -> _Laid:
    """From `(rows, ..., paths, *batch)`, where any of those may broadcast. The last path fills the padding."""
    size, rows = tensor.element_size(), len(tensor) if rowed else 1
    if not batch and tensor.ndim > rowed and tensor.shape[-1] == padded and tensor.is_contiguous():
        return _Laid(tensor, tensor.numel() // rows * size * (rows > 1), 0, padded * size)
    if not batch and tensor.ndim == 2 + rowed and tensor.shape[-1] == padded and tensor.stride(-1) == 1:
        return _Laid(tensor, tensor.stride(0) * size * (rows > 1), 0, tensor.stride(-2) * size)
    tensor = tensor.detach() if rowed else tensor.detach()[None]
    if (missing := 2 + len(batch) - tensor.ndim) > 0:
        tensor = tensor[(slice(None), *(None,) * missing)]
    axis = tensor.ndim - 1 - len(batch)
    own = batch if tensor.shape[axis + 1 :].numel() > 1 else tensor.shape[axis + 1 :]
    if tensor.shape[axis:] != (paths, *own):
        tensor = tensor.expand(*tensor.shape[:axis], paths, *own)
    tensor = tensor.reshape(rows, -1, paths, items := math.prod(own))
    if padded > paths:
        tensor = tensor.index_select(2, torch.arange(padded, device="cpu").clamp(max=paths - 1))
    if padded > 1 and tensor.stride(2) != 1:
        tensor = tensor.mT.contiguous().mT
    by_row, by_entry, _, by_item = tensor.stride()
    return _Laid(tensor, by_row * size * (rows > 1), by_item * size * (items > 1), by_entry * size)


class Kernel:
    """It takes a program's inputs, and gives its outputs, followed by its totals if it has any."""

    def __init__(self, compiled: Compiled, pool: np.ndarray, batch: tuple[int, ...]) -> None:
        self._compiled, self.program, self.lanes, self.batch = compiled, compiled.program, compiled.lanes, batch
        self._pool, places = np.concatenate([pool, compiled.extra]), compiled.program.places
        parameters = self._pool[places]
        if len(places) > 1 and not np.array_equal(parameters[0], parameters[-1], equal_nan=True):
            raise Untraceable("a function treats the paths unlike, by their place")
        tables = {"pool": self._pool[None], "parameters": parameters[0], "places": places[0]}
        with np.errstate(all="ignore"):
            self._tables = [np.ascontiguousarray(tables[kind], _NUMPY[dtype]) for kind, dtype in compiled.sources]
        self._table_words = [
            word for each in self._tables for word in (address_of_array(each), each.strides[0] * (len(each) > 1))
        ]

    def adjoint(self, seeded: tuple[bool, ...], taped: bool, of_totals: Tensor | None) -> "Kernel":
        """`of_totals` is the cotangent of this one's totals."""
        pool = self._pool if of_totals is None else np.concatenate([self._pool, of_totals.detach().numpy()])
        return Kernel(self._compiled.adjoint(seeded, taped), pool, self.batch)

    def _allocated(self, output: Port, rows: int, paths: int) -> tuple[Tensor, tuple[int, ...]]:
        """With `rows`, the rows lie between an entry and its paths, so that they can be read as more paths."""
        _, core, dtype = output
        items, size = math.prod(self.batch), dtype.itemsize
        tensor = torch.empty((*core, *self.batch, *(rows,) * bool(rows), paths), dtype=dtype, device="cpu")
        by_item = max(1, rows) * paths * size
        words = tensor.data_ptr(), paths * size * bool(rows), by_item, items * by_item
        if rows:
            tensor = tensor.movedim(-2, 0)
        return tensor.movedim(-1, -1 - len(self.batch)) if self.batch else tensor, words

    def __call__(
        self, carry: Sequence[Tensor], rows: Rows, streamed: Sequence[Tensor], pause: Callable[[], None] | None = None
    ) -> list[Tensor] | None:
        """None if some path needs torch. `pause` is called now and then."""
        batch, compiled, table, axis = self.batch, self._compiled, rows.table, -1 - len(self.batch)
        paths, items = max(each.shape[axis] for each in (*carry, *streamed)), math.prod(batch)
        padded = paths + -paths % compiled.lanes
        if batch not in table.layouts:
            table.layouts[batch] = [_laid(each, True, batch, 1, 1) for each in table.tensors]
        inputs = (
            ([_laid(each, False, batch, paths, padded) for each in carry], 0),
            (table.layouts[batch], rows.first),
            ([_laid(each, True, batch, paths, padded) for each in streamed], 0),
        )

        arrays, results = [], []
        for group, first in inputs:
            arrays += [(tensor.data_ptr() + first * by_row, by_row, *rest) for tensor, by_row, *rest in group]
        for index, output in enumerate(self.program.outputs):
            tensor, layout = self._allocated(output, 0 if index < len(carry) else rows.length, padded)
            results.append(tensor if padded == paths else tensor.narrow(axis, 0, paths))
            arrays.append(layout)
        if self.program.backwards:
            arrays = [(start + (rows.length - 1) * by_row, -by_row, *rest) for start, by_row, *rest in arrays]

        words = [*self._table_words, *chain.from_iterable(arrays), 0, 0]
        if compiled.scratch:
            scratch = torch.empty(compiled.scratch, dtype=torch.uint8, device="cpu")
            words[-2] = scratch.data_ptr()
        if self.program.totals:
            results.append(torch.zeros(self.program.pooled, dtype=torch.float64, device="cpu"))
            words[-1] = results[-1].data_ptr()

        size = compiled.lanes * max(1, _SLICE_WORK // (compiled.work * rows.length * items * compiled.lanes))
        for first in range(0, padded, size):
            if pause is not None:
                pause()
            if compiled.code(packed(items, rows.length, first, min(first + size, padded), *words)):
                return None
        return results
