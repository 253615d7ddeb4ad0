"""A compiled program with one call's constants, and its launch on tensors."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._graph.lowering import Input, Program, lowered
from .._graph.recording import Recording, Untraceable
from .cache import native
from .code import packed
from .llvm import Native, vector_bytes
from .table import Rows
from .vector import Source, vector_source

_SLICE_WORK = 1 << 29  # instructions times paths and rows, between two chances to stop: about a tenth of a second
_LOOP_PASSES = 64  # that a loop is reckoned at for that
_NUMPY = {torch.float64: np.float64, torch.float32: np.float32, torch.int64: np.int64}


class Compiled:
    """What all calls with one graph share. `trusted` says that it has agreed with torch.

    More `vectors` at a time hide the latency of a chain of operations, and take longer to compile.
    """

    def __init__(
        self,
        recording: Recording,
        inputs: Sequence[Input],
        carried: int,
        shape: tuple[int, ...],
        most_nodes: int,
        vectors: int = 1,
    ) -> None:
        program: Program = lowered(recording, inputs, shape, most_nodes)
        self.lanes = (
            vectors
            * vector_bytes()
            // max(4, *(each.dtype.itemsize for each in (*recording.inputs, *recording.outputs)))
        )
        source, self.sources = vector_source(program, len(inputs), carried, self.lanes)
        self.code: Native = native(source)
        self.extra, self.places, self.trusted = program.extra, program.places, False
        self.work = source.count("\n") * (_LOOP_PASSES if "\nloop" in source else 1)


class Output(NamedTuple):
    core: tuple[int, ...]  # its shape on one path
    dtype: torch.dtype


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
    """Its inputs are the carry, the columns of a table, and tensors with a row each. The carry leads its outputs."""

    def __init__(self, compiled: Compiled, pool: np.ndarray, outputs: Sequence[Output], batch: tuple[int, ...]) -> None:
        self._compiled, self._outputs, self._batch = compiled, outputs, batch
        pool = np.concatenate([pool, compiled.extra])
        parameters = pool[compiled.places]
        if not np.array_equal(parameters[0], parameters[-1], equal_nan=True):
            raise Untraceable("a function treats the paths unlike, by their place")
        with np.errstate(all="ignore"):
            self._tables = [self._table(each, pool, parameters[0]) for each in compiled.sources]
        self._table_words = [
            word for each in self._tables for word in (each.ctypes.data, each.strides[0] * (len(each) > 1))
        ]

    @staticmethod
    def _table(source: Source, pool: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(pool[None] if source.whole else parameters, _NUMPY[source.dtype])

    def _allocated(self, output: Output, rows: int, paths: int) -> tuple[Tensor, tuple[int, ...]]:
        """With `rows`, the rows lie between an entry and its paths, so that they can be read as more paths."""
        core, dtype = output
        items, size = math.prod(self._batch), dtype.itemsize
        tensor = torch.empty((*core, *self._batch, *(rows,) * bool(rows), paths), dtype=dtype, device="cpu")
        by_item = max(1, rows) * paths * size
        words = tensor.data_ptr(), paths * size * bool(rows), by_item, items * by_item
        if rows:
            tensor = tensor.movedim(-2, 0)
        return tensor.movedim(-1, -1 - len(self._batch)) if self._batch else tensor, words

    def __call__(
        self, carry: Sequence[Tensor], rows: Rows, streamed: Sequence[Tensor], pause: Callable[[], None] | None = None
    ) -> list[Tensor] | None:
        """None if some path needs torch. `pause` is called now and then."""
        batch, compiled, table, axis = self._batch, self._compiled, rows.table, -1 - len(self._batch)
        paths, items = max(each.shape[axis] for each in (*carry, *streamed)), math.prod(batch)
        padded = paths + -paths % compiled.lanes
        if batch not in table.layouts:
            table.layouts[batch] = [_laid(each, True, batch, 1, 1) for each in table.tensors]
        inputs = (
            ([_laid(each, False, batch, paths, padded) for each in carry], 0),
            (table.layouts[batch], rows.first),
            ([_laid(each, True, batch, paths, padded) for each in streamed], 0),
        )

        words, results = list(self._table_words), []
        for group, first in inputs:
            for tensor, by_row, by_item, by_entry in group:
                words += tensor.data_ptr() + first * by_row, by_row, by_item, by_entry
        for index, output in enumerate(self._outputs):
            tensor, layout = self._allocated(output, 0 if index < len(carry) else rows.length, padded)
            results.append(tensor if padded == paths else tensor.narrow(axis, 0, paths))
            words += layout

        size = compiled.lanes * max(1, _SLICE_WORK // (compiled.work * rows.length * items * compiled.lanes))
        for first in range(0, padded, size):
            if pause is not None:
                pause()
            if compiled.code(packed(items, rows.length, first, min(first + size, padded), *words)):
                return None
        return results
