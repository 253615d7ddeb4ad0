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
from .vector import Source, vector_source

_SLICE_WORK = 1 << 29  # instructions times paths and rows, between two chances to stop: about a tenth of a second
_LOOP_PASSES = 64  # that a loop is reckoned at for that
_NUMPY = {torch.float64: np.float64, torch.float32: np.float32, torch.int64: np.int64}


class Compiled:
    """What all calls with one graph share. `trusted` says that it has agreed with torch."""

    def __init__(
        self, recording: Recording, inputs: Sequence[Input], carried: int, shape: tuple[int, ...], most_nodes: int
    ) -> None:
        program: Program = lowered(recording, inputs, shape, most_nodes)
        self.lanes = vector_bytes() // max(
            4, *(each.dtype.itemsize for each in (*recording.inputs, *recording.outputs))
        )
        source, self.sources = vector_source(program, len(inputs), carried, self.lanes)
        self.code: Native = native(source)
        self.extra, self.places, self.trusted = program.extra, program.places, False
        self.work = source.count("\n") * (_LOOP_PASSES if "\nloop" in source else 1)


class Output(NamedTuple):
    core: tuple[int, ...]  # its shape on one path
    dtype: torch.dtype


def by_item(tensor: Tensor, batch: tuple[int, ...], paths: int = 1) -> Tensor:
    """`(rows, ..., paths, *batch)` as `(rows, entries, paths, items or 1)`, with the paths side by side in memory."""
    if (missing := 2 + len(batch) - tensor.ndim) > 0:
        tensor = tensor[(slice(None), *(None,) * missing)]
    axis = tensor.ndim - 1 - len(batch)
    own = batch if tensor.shape[axis + 1 :].numel() > 1 else tensor.shape[axis + 1 :]
    if tensor.shape[axis:] != (paths, *own):
        tensor = tensor.expand(*tensor.shape[:axis], paths, *own)
    tensor = tensor.reshape(len(tensor), -1, paths, math.prod(own))
    return tensor if paths == 1 or tensor.stride(2) == 1 else tensor.mT.contiguous().mT


def _words(tensor: Tensor, first_row: int = 0) -> tuple[int, int, int, int]:
    size, (by_row, by_entry, _, by_item) = tensor.element_size(), tensor.stride()
    rows, _, _, items = tensor.shape
    by_row = by_row * size if rows > 1 else 0
    return tensor.data_ptr() + first_row * by_row, by_row, by_item * size if items > 1 else 0, by_entry * size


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
        self,
        carry: Sequence[Tensor],
        columns: Sequence[Tensor],
        first_row: int,
        streamed: Sequence[Tensor],
        rows: int,
        paths: int,
        pause: Callable[[], None] | None = None,
    ) -> list[Tensor] | None:
        """None if some path needs torch. `columns` must be laid out `by_item`. `pause` is called now and then."""
        batch, compiled, items = self._batch, self._compiled, math.prod(self._batch)
        carry = [by_item(each[None], batch, paths) for each in carry]
        streamed = [by_item(each, batch, paths) for each in streamed]
        if (padded := paths + -paths % compiled.lanes) > paths:  # the last path fills the last vector
            kept = torch.arange(padded, device="cpu").clamp(max=paths - 1)
            carry, streamed = ([each.mT[..., kept].contiguous().mT for each in group] for group in (carry, streamed))

        words = list(self._table_words)
        for group, first in ((carry, 0), (columns, first_row), (streamed, 0)):
            for tensor in group:
                words += _words(tensor, first)
        results = []
        for index, output in enumerate(self._outputs):
            tensor, layout = self._allocated(output, 0 if index < len(carry) else rows, padded)
            results.append(tensor if padded == paths else tensor.narrow(-1 - len(batch), 0, paths))
            words += layout

        size = compiled.lanes * max(1, _SLICE_WORK // (compiled.work * rows * items * compiled.lanes))
        for first in range(0, padded, size):
            if pause is not None:
                pause()
            if compiled.code(packed(items, rows, first, min(first + size, padded), *words)):
                return None
        return results
