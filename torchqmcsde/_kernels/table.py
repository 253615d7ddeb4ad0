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
        if self.trainable:  # later, there may be no graph
            _ = self.rows

    def row(self, index: int) -> R:
        return mapped(lambda each: each[min(index, len(each) - 1)], self.columns)

    @cached_property
    def rows(self) -> list[R]:
        columns = [each.unbind() * (1 if len(each) > 1 else self.length) for each in self.tensors]
        return [refilled(self.columns, [column[row] for column in columns]) for row in range(self.length)]


class Rows(NamedTuple):
    table: Table
    first: int
    last: int

    @property
    def length(self) -> int:
        return self.last - self.first
