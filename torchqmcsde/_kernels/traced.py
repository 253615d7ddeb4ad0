"""A pure step, run along the rows of a table: by torch, or as one kernel."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._graph.lowering import Input
from .._graph.recording import RECORDER, NeedsGraph, Recorder, Recording, Untraceable
from .._graph.state import Snapshot
from .._graph.trees import leaves, mapped, refilled, structure
from .cache import kept
from .compiler import TOO_SHORT, Compiler, Load
from .launch import Compiled, Kernel, Output, by_item
from .table import Rows, Table

Step = Callable[[Any, Any, Any], tuple[Any, Any]]  # (carry, row, z) -> (carry, output)

_RECORDED_PATHS = 2  # the fewest that show whether paths mix
_CHECKED_PATHS = 16


def stepped(step: Step, carry: Any, rows: Sequence[Any], z: Any) -> tuple[Any, list[Any]]:
    """The time loop in torch: the last carry, and each row's output. The tensors of `z` have a row each."""
    outputs, columns = [], [each.unbind() for each in leaves(z)]
    for index, row in enumerate(rows):
        carry, output = step(carry, row, refilled(z, [column[index] for column in columns]))
        outputs.append(output)
    return carry, outputs


def _agree(found: Tensor, wanted: Tensor, before: Tensor | None, largest: float, axes: int) -> Tensor:
    """For each path. A state is judged by its change, which a short step makes far smaller than the state itself."""
    found, wanted = torch.broadcast_tensors(found, wanted)
    same = (found == wanted) | (found.isnan() & wanted.isnan())
    if wanted.is_floating_point():
        eps, change = torch.finfo(wanted.dtype).eps, (wanted if before is None else wanted - before).abs()
        usual = change.nan_to_num(0, 0).mean(-axes, keepdim=True)
        same |= (found - wanted).abs() <= eps**0.25 * (change + usual) + 64 * eps * (wanted.abs() + largest)
    return same.movedim(-axes, 0).reshape(same.shape[-axes], -1).all(1)


class _Form:
    """The step for arguments of one structure and shape: its recording, and its kernel once that has been earned."""

    def __init__(self, step: Step, compiler: Compiler, carry: Any, row: Any, z: Any) -> None:
        self._step, self._compiler, self._batch = step, compiler, compiler.batch
        self._axes = 1 + len(compiler.batch)
        self.kernel: Kernel | None = None
        self.lanes = _RECORDED_PATHS * math.prod(self._batch)
        given = [Input(False, each.shape[-self._axes :].numel() == 1) for each in leaves(row)]
        self._inputs = (*[Input(True, False)] * len(leaves(carry)), *given, *[Input(True, False)] * len(leaves(z)))
        self._carried = len(leaves(carry))
        for _ in range(2):  # a first call on so few paths may fill a cache
            before = Snapshot(compiler.roots)
            self.recording = self._recorded(*mapped(lambda each: self._some(each, _RECORDED_PATHS), (carry, row, z)))
            after = Snapshot(compiler.roots)
            if before.generators != after.generators:
                reason = "a function draws random numbers, from Python or NumPy"
            elif before.marks != after.marks:
                reason = "a function keeps state: a call changes something that outlasts it"
            else:
                return
        raise Untraceable(reason)

    def _some(self, tensor: Tensor, count: int) -> Tensor:
        """A dense copy of so many paths, spread over all, with every batch item."""
        tensor = tensor.detach()[(None,) * (self._axes - tensor.ndim)]
        if (paths := tensor.shape[-self._axes]) > 1:
            tensor = tensor.index_select(-self._axes, torch.arange(count, device="cpu") * paths // count)
        return tensor.expand(*tensor.shape[: -self._axes], count, *self._batch).clone(
            memory_format=torch.contiguous_format
        )

    def _recorded(self, carry: Any, row: Any, z: Any) -> Recording:
        recorder = Recorder(leaves((carry, row, z)), self._compiler.most_numbers * self.lanes)
        token = RECORDER.set(recorder)
        # A checkpoint around the call must not count what the recording saves.
        unsaved = torch.autograd.graph.saved_tensors_hooks(lambda each: each, lambda each: each)
        try:
            with unsaved if torch.is_grad_enabled() else nullcontext(), recorder:
                after, output = self._step(carry, row, z)
                after = mapped(lambda new, old: new.expand(old.shape), after, carry)
        except Exception as error:  # if it is the function's own, torch will raise it again, on the real paths
            raise recorder.refusal or Untraceable(f"a trial on two paths raised {error!r}") from error
        finally:
            RECORDER.reset(token)
        self.output = mapped(lambda each: each.detach(), output)
        return recorder.finished(leaves((after, output)))

    @cached_property
    def key(self) -> Hashable:
        return _Key((self.recording.key, self._inputs, self._carried))

    def _compiled(self) -> Compiled | Untraceable:
        shape, most = (_RECORDED_PATHS, *self._batch), 4 * self._compiler.most_numbers
        try:
            return Compiled(self.recording, self._inputs, self._carried, shape, most)
        except Untraceable as refusal:
            return Untraceable(str(refusal))  # with no traceback, which would keep the call's tensors

    def compile(self, carry: Any, rows: Rows, z: Any) -> None:
        if isinstance(compiled := kept(self.key, self._compiled), Untraceable):
            raise Untraceable(str(compiled))
        outputs = [Output(tuple(each.shape or ())[: -self._axes], each.dtype) for each in self.recording.outputs]
        kernel = Kernel(compiled, self.recording.pool, outputs, self._batch)
        compiled.trusted = compiled.trusted or self._checked(kernel, carry, rows, z)
        compiled.code.publish()
        self.kernel = kernel

    def _checked(self, kernel: Kernel, carry: Any, rows: Rows, z: Any) -> bool:
        """Against torch, on other paths than were recorded, and for a carry also from where those go."""
        carry, z = mapped(lambda each: self._some(each, _CHECKED_PATHS), (carry, z))
        for index in (0, rows.length - 1) if self._carried else (0,):
            row, given = rows.first + index, mapped(lambda each, index=index: each[index : index + 1], z)
            found = kernel(leaves(carry), columns_of(rows.table, self._batch), row, leaves(given), 1, _CHECKED_PATHS)
            if found is None:
                raise Untraceable("some paths take a function out of a kernel's range")
            with torch.no_grad():
                after, outputs = stepped(self._step, carry, [rows.table.row(row)], given)
            floats = [
                each.nan_to_num(0, 0, 0).abs().max().item()
                for each in leaves(carry or given)
                if each.is_floating_point()
            ]
            triples = zip(found, leaves((after, outputs[0])), [*leaves(carry), *[None] * len(found)], strict=False)
            agree = torch.stack([_agree(*each, max(floats, default=0), self._axes) for each in triples]).all(0)
            if (~agree).sum() > 1:  # rounding may take one path across a discontinuity
                raise Untraceable("a kernel did not agree with torch on trial paths")
            carry = mapped(lambda new, old: new.expand(old.shape), after, carry)
        return True


class _Key(tuple):
    """A long tuple that is hashed once."""

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash


def columns_of(table: Table, batch: tuple[int, ...]) -> list[Tensor]:
    if table.layout is None or table.layout[0] != batch:
        table.layout = batch, [by_item(each.detach(), batch) for each in leaves(table.columns)]
    return table.layout[1]


class Result(NamedTuple):
    carry: Any
    outputs: Any  # its tensors have a row each


class Traced:
    """`step(carry, row, z)` gives the next carry and an output. `name` says what it is, to the user.

    All their tensors end in axes that broadcast to `(paths, *batch)`, and those of the results end in just these.
    """

    def __init__(self, name: str, step: Step, compiler: Compiler) -> None:
        self._name, self._step, self._compiler = name, step, compiler
        self._forms: dict[Hashable, _Form | None] = {}
        self._lock = threading.Lock()

    def _form(self, carry: Any, rows: Rows, z: Any, load: Load) -> _Form:
        """With a kernel, or else it raises."""
        compiler, axes, columns = self._compiler, 1 + len(self._compiler.batch), rows.table.columns
        shared, graphed = leaves(columns), torch.is_grad_enabled()
        if graphed and any(each.requires_grad for each in (*leaves((carry, z)), *shared)):
            raise NeedsGraph

        shapes = [each.shape[:-axes] for each in leaves(carry)] + [each.shape[1:-axes] for each in leaves(z)]
        signature = structure((carry, columns, z)), graphed, *shapes, *(each.shape[1:] for each in shared)
        if (form := self._forms.get(signature)) is not None and form.kernel is not None:
            return form
        with self._lock:
            try:
                if signature not in self._forms:
                    self._forms[signature] = None  # which stays, if it needs a graph
                    row, first = rows.table.row(rows.first), mapped(lambda each: each[0], z)
                    self._forms[signature] = _Form(self._step, compiler, carry, row, first)
                if (form := self._forms[signature]) is None:
                    raise NeedsGraph
                if form.kernel is None and (
                    form.key in compiler.paid or compiler.pays(form.recording, form.lanes, load)
                ):
                    form.compile(carry, rows, z)
                    compiler.paid.add(form.key)
            except Untraceable as refusal:
                if not isinstance(refusal, NeedsGraph):
                    compiler.refusals[self._name] = str(refusal)
                raise
        if form.kernel is None:
            raise Untraceable(TOO_SHORT)
        return form

    def may_compile(self) -> bool:
        """As far as is known without a look at the arguments."""
        compiler = self._compiler
        if compiler.suspended:
            return False
        if reason := compiler.blocked() or compiler.refusals.get(self._name):
            compiler.outcomes[self._name] = reason
        return not reason

    def compiled(self, carry: Any, rows: Rows, z: Any, load: Load) -> Result | None:
        """None if torch must do it."""
        compiler = self._compiler
        if not self.may_compile():
            return None
        try:
            form = self._form(carry, rows, z, load)
        except Untraceable as refusal:
            compiler.outcomes[self._name] = str(refusal)
            return None
        carried, streamed = leaves(carry), leaves(z)
        paths = max(each.shape[-1 - len(compiler.batch)] for each in (*carried, *streamed))
        assert form.kernel is not None
        columns = columns_of(rows.table, compiler.batch)
        found = form.kernel(carried, columns, rows.first, streamed, rows.length, paths, compiler.pause)
        compiler.outcomes[self._name] = "" if found else "some paths take a function out of a kernel's range"
        return None if found is None else Result(*refilled((carry, form.output), found))

    def _eager(self, rows: Rows, kept: Sequence[int], carry: Any, z: Any) -> tuple[Any, Tensor | None]:
        carry, outputs = stepped(self._step, carry, rows.table.rows[rows.first : rows.last], z)
        return carry, torch.stack([outputs[row] for row in kept], 1) if kept else None

    def __call__(
        self, carry: Any, rows: Rows, z: Any, load: Load, kept: Sequence[int] = ()
    ) -> tuple[Any, Tensor | None]:
        """The last carry. For an output `(n, paths, *batch)`, also those of the `kept` rows, on axis 1."""
        if (found := self.compiled(carry, rows, z, load)) is None:
            return _in_pieces(partial(self._eager, rows, kept), (carry, z), load.limit, self._compiler.batch)
        if not kept:
            return found.carry, None
        outputs = found.outputs.transpose(0, 1)
        return found.carry, outputs if kept == list(range(rows.length)) else outputs[:, kept]


def _in_pieces(
    function: Callable[..., Any], arguments: tuple[Any, ...], limit: int | None, batch: tuple[int, ...]
) -> Any:
    axis = -1 - len(batch)
    if limit is None or (paths := leaves(arguments)[0].shape[axis]) <= limit:
        return function(*arguments)
    spans = [(first, min(limit, paths - first)) for first in range(0, paths, limit)]
    pieces = [function(*mapped(lambda each, span=span: each.narrow(axis, *span), arguments)) for span in spans]
    return mapped(lambda *parts: torch.cat(parts, axis), *pieces)


class Mapped:
    """`function(shared, *arguments)`, where only the arguments differ from path to path."""

    def __init__(self, name: str, function: Callable[..., Any], compiler: Compiler) -> None:
        self._function, self._compiler = function, compiler
        self._traced = Traced(name, lambda _, shared, arguments: ((), function(shared, *arguments)), compiler)

    def __call__(self, load: Load, shared: Rows, *arguments: Any) -> Any:
        """`shared` is a single row."""
        if self._traced.may_compile():
            found = self._traced.compiled((), shared, mapped(lambda each: each[None], arguments), load)
            if found is not None:
                return mapped(lambda each: each[0], found.outputs)
        function = partial(self._function, shared.table.row(shared.first))
        return _in_pieces(function, arguments, load.limit, self._compiler.batch)


NO_ROW = Rows(Table((), 1), 0, 1)
