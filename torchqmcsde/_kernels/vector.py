"""A program as vector code: for each batch item and each tile of paths, all the rows, on a vector of paths at a time.

A tile's carry stays in the first cache, and its vectors are independent, so the processor overlaps their work.

The kernel's words are the numbers of items and of rows, the first path and the end of the paths; then the address of
each of its `sources` and its bytes from item to item; then for each input and each output, its address and its bytes
from row to row, item to item, and entry to entry.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import torch

from .._graph.lowering import Program
from .._graph.nodes import Loop, Node, Value, where
from .code import Function, Vectors
from .functions import FUNCTIONS, from_scipy

_TILE = 256  # paths
_LEAVES = ("literal", "parameter", "input")


class Source(NamedTuple):
    """Constants that a kernel reads: a table of its parameters, or the whole pool, for look-ups."""

    whole: bool
    dtype: torch.dtype


class _Array(NamedTuple):
    """Where an argument's first entry lies for the present item and row."""

    address: Value
    stride: Value

    def at(self, entry: int) -> Value:
        return self.address + self.stride * entry if entry else self.address


class _Writer:
    """The first `carried` inputs come from the same outputs, after the first row."""

    def __init__(self, program: Program, inputs: int, carried: int, lanes: int) -> None:
        self.function = Function()
        self._program, self._inputs, self._carried = program, inputs, carried
        self._vectors, self._scalars = Vectors(self.function, lanes), self.function.scalars
        self._nodes = program.graph.needed_for([node for output in program.outputs for node in output])
        read = (Source(node.name == "load", node.dtype) for node in self._nodes if node.name in ("parameter", "load"))
        self.sources = list(dict.fromkeys(read))
        self._values: dict[Node, Value] = {}
        self._in_loops: dict[Loop | None, list[Node]] = defaultdict(list)
        for node in self._nodes:
            self._in_loops[node.loop].append(node)

    def _array(self, index: int, item: Value, row: Value) -> _Array:
        first = 4 + 2 * len(self.sources) + 4 * index
        address, by_row, by_item, by_entry = (self.function.word(first + each) for each in range(4))
        return _Array(address + by_item * item + by_row * row, by_entry)

    def _locate(self, item: Value, row: Value) -> None:
        word = self.function.word
        self._tables = {each: word(4 + 2 * i) + word(5 + 2 * i) * item for i, each in enumerate(self.sources)}
        self._arrays = [self._array(index, item, row) for index in range(self._inputs + len(self._program.outputs))]
        for index in range(self._carried):
            pairs = zip(self._arrays[index], self._arrays[self._inputs + index], strict=True)
            self._arrays[index] = _Array(*(where(row.equals(0), given, carried) for given, carried in pairs))

    def _leaf(self, node: Node) -> Value:
        if node.name == "literal":
            return self._vectors.literal(node.detail, node.dtype)
        if node.name == "parameter":
            address = self._tables[Source(False, node.dtype)] + node.detail * node.dtype.itemsize
        else:
            address = self._arrays[node.detail[0]].at(node.detail[1])
        if node.varying:
            return self._vectors.load(address + self._path * node.dtype.itemsize, node.dtype)
        return self._vectors.spread(self._scalars.load(address, node.dtype))

    def _value(self, node: Node) -> Value:
        """A constant is read again at each use, which costs no more than fetching it from the stack would."""
        return self._leaf(node) if node.name in _LEAVES and not node.varying else self._values[node]

    def _compute(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.name == "result" and node not in self._values:
                self._loop(node.detail[0])
            elif node.name == "input" and node.varying:
                self._values[node] = self._leaf(node)
            elif node.operands:
                self._values[node] = self._operation(node, list(map(self._value, node.operands)))

    def _operation(self, node: Node, operands: list[Value]) -> Value:
        if node.name == "load":
            return self._vectors.gather(self._tables[Source(True, node.dtype)], operands[0], node.dtype)
        if node.name.startswith("scipy."):
            return from_scipy(node.name.removeprefix("scipy."), *operands)
        if node.name in FUNCTIONS:
            return FUNCTIONS[node.name](*operands)
        return self._vectors.make(node.name, node.dtype, operands)

    def _require(self, conditions: Sequence[Node]) -> None:
        if conditions:
            self._vectors.require(reduce(and_, map(self._value, dict.fromkeys(conditions))))

    def _loop(self, loop: Loop) -> None:
        variables = [node for node in self._in_loops[loop] if node.name == "variable"]
        places = [node.detail[1] for node in variables]
        initial = [self._value(loop.initial[place]) for place in places]

        def body(done: Value, *values: Value) -> list[Any]:
            self._values.update(zip(variables, values, strict=True))
            self._compute(self._in_loops[loop])
            self._require(loop.requirements)
            updated = [self._value(loop.updated[place]) for place in places]
            return [self._vectors.any(updated[0]) & (done + 1 < loop.limit), done + 1, *updated]

        def repeated() -> Sequence[Value]:
            return self.function.repeat(body, [self._scalars.literal(0, torch.int64), *initial])[1:]

        final = dict(zip(places, self.function.when(self._vectors.any(initial[0]), repeated, initial), strict=True))
        for node in self._in_loops[None]:
            if node.name == "result" and node.detail[0] is loop:
                self._values[node] = final[node.detail[1]]

    def write(self) -> None:
        function, outside = self.function, self._in_loops[None]
        items, rows, first, end = map(function.word, range(4))
        with function.counting(0, items) as item, function.counting(first, end, _TILE) as tile:
            stop = where(tile + _TILE < end, tile + _TILE, end)
            with function.counting(0, rows) as row:
                self._locate(item, row)
                self._compute([node for node in outside if not node.varying])
                with function.counting(tile, stop, self._vectors.lanes) as self._path:
                    self._compute([node for node in outside if node.varying])
                    self._require(self._program.graph.requirements)
                    for array, output in zip(self._arrays[self._inputs :], self._program.outputs, strict=True):
                        for entry, node in enumerate(output):
                            self._vectors.store(array.at(entry) + self._path * node.dtype.itemsize, self._value(node))


def vector_source(program: Program, inputs: int, carried: int, lanes: int) -> tuple[str, list[Source]]:
    writer = _Writer(program, inputs, carried, lanes)
    writer.write()
    return writer.function.source(), writer.sources
