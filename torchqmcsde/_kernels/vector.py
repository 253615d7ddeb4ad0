"""A program as vector code: for each batch item and each tile of paths, all the rows, on a vector of paths at a time.

A tile's carry stays in the first cache, and its vectors are independent, so the processor overlaps their work.

The kernel's words are the numbers of items and of rows, the first path and the end of the paths; then the address of
each of its `sources` and its bytes from item to item; then for each input and each output, its address and its bytes
from row to row, item to item, and entry to entry; then the addresses of its scratch memory and of its totals.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import torch

from .._graph.dense import Matrix
from .._graph.nodes import Loop, Node, Value, where
from .._graph.program import Program
from . import layers
from .code import Function, Vectors
from .functions import FUNCTIONS, from_scipy

_TILE = 256  # paths
_LOOP_PASSES = 64  # that a loop is reckoned at, in the work
_LEAVES = ("literal", "parameter", "input")
_READ_WHOLE = ("dense", "outer", "unit")


class Source(NamedTuple):
    """Constants that a kernel reads: a table of its parameters, one of their places, or the whole pool."""

    kind: str
    dtype: torch.dtype


class _Array(NamedTuple):
    """Where an argument's first entry lies for the present item and row."""

    address: Value
    stride: Value

    def at(self, entry: int) -> Value:
        return self.address + self.stride * entry if entry else self.address


def _source_of(node: Node) -> Source | None:
    if node.name == "total":
        return Source("places", torch.int64)
    if node.name in ("load", "dense"):
        return Source("pool", node.dtype)
    return Source("parameters", node.dtype) if node.name == "parameter" else None


class _Writer:
    """The carry's inputs come from the same outputs, after the first row."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.function = Function()
        self._program, self._inputs, self._carried = program, len(program.inputs), program.carried
        self._vectors, self._scalars = Vectors(self.function, lanes), self.function.scalars
        outputs = [node for port in program.outputs for node in port.nodes]
        self.nodes = program.graph.needed_for([*outputs, *program.totals])
        self.sources = list(filter(None, dict.fromkeys(map(_source_of, self.nodes))))
        self._entries = {
            node: (index, entry) for index, port in enumerate(program.inputs) for entry, node in enumerate(port.nodes)
        }
        self._values: dict[Node, Value] = {}
        self._in_loops: dict[Loop | None, list[Node]] = defaultdict(list)
        for node in self.nodes:
            self._in_loops[node.loop].append(node)

        # The other wide nodes are computed within the loops of these.
        self._stored = {each for node in self.nodes if node.name in _READ_WHOLE for each in node.operands}
        self._stored |= {node for node in self.nodes if node.name in ("dense", "pack")}
        self._addresses: dict[Node, Value] = {}
        self._transposes: dict[Node, Value] = {}
        self.scratch = self.layer_work = 0

    def _last_word(self, index: int) -> Value:
        """The address of the scratch memory, and then that of the totals."""
        return self.function.word(4 + 2 * len(self.sources) + 4 * (self._inputs + len(self._program.outputs)) + index)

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
            address = self._tables[Source("parameters", node.dtype)] + node.detail * node.dtype.itemsize
        else:
            argument, entry = self._entries[node]
            address = self._arrays[argument].at(entry)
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
            elif node.width:
                if node in self._stored:
                    self._addresses[node] = self._layer(node)
            elif node.name == "unit":
                self._values[node] = self._unit(node.operands[0], node.detail, {})
            elif node.name == "outer":
                self._add_outer(node.detail, *node.operands)
            elif node.name in ("total", "scatter"):
                self._add_total(node, *map(self._value, node.operands))
            elif node.operands:
                self._values[node] = self._operation(node, list(map(self._value, node.operands)))

    def _operation(self, node: Node, operands: list[Value]) -> Value:
        if node.name == "same":
            return operands[0]
        if node.name == "load":
            return self._vectors.gather(self._tables[Source("pool", node.dtype)], operands[0], node.dtype)
        if node.name.startswith("scipy."):
            return from_scipy(node.name.removeprefix("scipy."), *operands)
        if node.name in FUNCTIONS:
            return FUNCTIONS[node.name](*operands)
        return self._vectors.make(node.name, node.dtype, operands)

    def _reserved(self, wide: Node) -> Value:
        address = self._last_word(0) + self.scratch
        self.scratch += wide.width * self._vectors.lanes * wide.dtype.itemsize
        return address

    def _unit(self, node: Node, index: int | Value, known: dict[Node, Value]) -> Value:
        if not node.width:
            return self._value(node)
        if node not in known:
            if node in self._addresses:
                address = self._addresses[node] + index * (self._vectors.lanes * node.dtype.itemsize)
                known[node] = self._vectors.load(address, node.dtype)
            else:
                known[node] = self._operation(node, [self._unit(each, index, known) for each in node.operands])
        return known[node]

    def _layer(self, node: Node) -> Value:
        """Computes a wide node, and gives its address."""
        vectors, address, size = self._vectors, self._reserved(node), self._vectors.lanes * node.dtype.itemsize
        if node.name == "dense":
            row, pool = self._addresses[node.operands[0]], self._tables[Source("pool", node.dtype)]
            layers.write_product(vectors, node.detail, node.dtype, address, row, pool)
            self.layer_work += 2 * node.detail.rows * node.width
        elif node.name == "pack":
            for place, each in enumerate(node.operands):
                vectors.store(address + place * size, self._value(each))
        else:
            with self.function.counting(0, self._scalars.literal(node.width, torch.int64)) as index:
                vectors.store(address + index * size, self._unit(node, index, {}))
        return address

    def _add_outer(self, matrix: Matrix, left: Node, right: Node) -> None:
        if right not in self._transposes:
            self._transposes[right] = address = self._reserved(right)
            layers.write_transpose(self._vectors, right.width, right.dtype, address, self._addresses[right])
        operands = self._addresses[left], self._transposes[right]
        layers.add_outer(self._vectors, matrix, left.dtype, self._last_word(1), *operands)

    def _add_total(self, node: Node, terms: Value, places: Value | None = None) -> None:
        vectors, scalars, totals = self._vectors, self._scalars, self._last_word(1)
        if places is None:
            place = scalars.load(self._tables[Source("places", torch.int64)] + 8 * node.detail, torch.int64)
            scalars.add_to(totals + 8 * place, vectors.total(terms).to(torch.float64))
        else:
            for lane in range(vectors.lanes):
                scalars.add_to(totals + 8 * vectors.lane(places, lane), vectors.lane(terms, lane).to(torch.float64))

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
                        for entry, node in enumerate(output.nodes):
                            self._vectors.store(array.at(entry) + self._path * node.dtype.itemsize, self._value(node))


class Written(NamedTuple):
    text: str
    sources: list[Source]
    scratch: int  # bytes
    work: int  # instructions, for one vector and row


def vector_source(program: Program, lanes: int) -> Written:
    writer = _Writer(program, lanes)
    writer.write()
    text = writer.function.source()
    passes = _LOOP_PASSES if any(node.loop for node in writer.nodes) else 1
    return Written(text, writer.sources, writer.scratch, passes * (text.count("\n") + writer.layer_work))
