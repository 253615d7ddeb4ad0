"""The rows of a scan, which all paths share."""

from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from .._graph.trees import flattened, mapped, refilled

R = TypeVar("R")


class Table(Generic[R]):
    """`columns` is a row whose tensors have the rows on a first axis: `length` of them, or one that stands for all.

    Their last axes broadcast to `(1, *batch)`.
    """

    def __init__(self, columns: R, length: int) -> None:
        self.columns, self.length = columns, length
        self.tensors, self.signature = flattened(columns, 1, 0)
        self.trainable = any(each.requires_grad for each in self.tensors)
        self.layouts: dict[tuple[int, ...], Any] = {}  # for kernels, by batch

    def row(self, index: int) -> R:
        return mapped(lambda each: each[min(index, len(each) - 1)], self.columns)

    def _between(self, first: int, last: int) -> list[R]:
        columns = [each[first:last].unbind() if len(each) > 1 else [each[0]] * (last - first) for each in self.tensors]
        return [refilled(self.columns, [column[row] for column in columns]) for row in range(last - first)]

    @cached_property
    def _all(self) -> list[R]:
        return self._between(0, self.length)

    def rows(self, first: int, last: int) -> list[R]:
        """Those with a graph are not kept, so that a gradient leaves torch's steps where it leaves a kernel's."""
        return self._between(first, last) if self.trainable else self._all[first:last]


class Rows(NamedTuple):
    table: Table
    first: int
    last: int

    @property
    def length(self) -> int:
        return self.last - self.first

    def columns(self) -> Any:
        return mapped(lambda each: each[self.first : self.last] if len(each) > 1 else each, self.table.columns)
