"""A step for arguments of one structure and shape: its recording, and its kernel once that has agreed with torch."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._graph.following import FOLLOWER
from .._graph.lowering import Input
from .._graph.recording import Recorder, Recording, Untraceable
from .._graph.state import Snapshot
from .._graph.trees import leaves, mapped, refilled
from .cache import kept
from .compiler import Compiler, Size
from .launch import Compiled, Kernel, Output
from .table import Rows

Step = Callable[[Any, Any, Any], tuple[Any, Any]]  # (carry, row, z) -> (carry, output)

OUT_OF_RANGE = "some paths take a function out of a kernel's range"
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


def _like(new: Tensor, old: Tensor) -> Tensor:
    return new if new.shape == old.shape else new.expand(old.shape)


class _Key(tuple):
    """A long tuple that is hashed once."""

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash


class Form:
    """It raises `Untraceable` if the step cannot be recorded."""

    def __init__(self, step: Step, compiler: Compiler, carry: Any, row: Any, z: Any) -> None:
        self._step, self._compiler, self._batch = step, compiler, compiler.batch
        self._axes, self._carried = 1 + len(self._batch), len(leaves(carry))
        self.kernel: Kernel | None = None
        self.lanes = _RECORDED_PATHS * math.prod(self._batch)
        given = [Input(False, each.shape[-self._axes :].numel() == 1) for each in leaves(row)]
        self._inputs = (*[Input(True, False)] * self._carried, *given, *[Input(True, False)] * len(leaves(z)))

        for _ in range(2):  # a first call on so few paths may fill a cache
            before = Snapshot(compiler.roots)
            self.recording = self._recorded(*mapped(lambda each: self._some(each, _RECORDED_PATHS), (carry, row, z)))
            after = Snapshot(compiler.roots)
            if before.generators != after.generators:
                reason = "a function draws random numbers, from Python or NumPy"
            elif before.marks != after.marks:
                reason = "a function keeps state: a call changes something that outlasts it"
            else:
                self.key: Hashable = _Key(
                    (self.recording.key, self._inputs, self._carried, compiler.most_numbers, compiler.vectors)
                )
                return
        raise Untraceable(reason)

    @property
    def size(self) -> Size:
        recording = self.recording
        counts = recording.numbers, recording.unrolled, recording.products
        return Size(len(recording.operations), *(count / self.lanes for count in counts))

    def _some(self, tensor: Tensor, count: int) -> Tensor:
        """A dense copy of so many paths, spread over all, with every batch item."""
        tensor, axis = tensor.detach(), -self._axes
        if tensor.ndim >= self._axes and (paths := tensor.shape[axis]) > 1:
            tensor = tensor.index_select(axis, torch.arange(count, device="cpu") * paths // count)
        return tensor.expand(*tensor.shape[:axis], count, *self._batch).clone(memory_format=torch.contiguous_format)

    def _recorded(self, carry: Any, row: Any, z: Any) -> Recording:
        graphed = torch.is_grad_enabled()
        recorder = Recorder(leaves((carry, row, z)), self._compiler.most_numbers * self.lanes, graphed)
        token = FOLLOWER.set(recorder)
        # A step may use autograd itself, and a checkpoint around the call must not count what that saves.
        unsaved = torch.autograd.graph.saved_tensors_hooks(lambda each: each, lambda each: each)
        try:
            with unsaved if graphed else nullcontext(), torch.no_grad(), recorder:
                after, self.output = self._step(carry, row, z)
                after = mapped(_like, after, carry)
        except Exception as error:  # if it is the function's own, torch will raise it again, on the real paths
            raise recorder.refusal or Untraceable(f"a trial on two paths raised {error!r}") from error
        finally:
            FOLLOWER.reset(token)
        return recorder.finished(leaves((after, self.output)))

    def _compiled(self) -> Compiled | str:
        shape, most = (_RECORDED_PATHS, *self._batch), 4 * self._compiler.most_numbers
        try:
            return Compiled(self.recording, self._inputs, self._carried, shape, most, self._compiler.vectors)
        except Untraceable as refusal:
            return str(refusal)

    def compile(self, carry: Any, rows: Rows, z: Any) -> None:
        if isinstance(compiled := kept(self.key, self._compiled), str):
            raise Untraceable(compiled)
        outputs = [Output((each.shape or ())[: -self._axes], each.dtype) for each in self.recording.outputs]
        kernel = Kernel(compiled, self.recording.pool, outputs, self._batch)
        if not compiled.trusted:
            self._check(kernel, carry, rows, z)
            compiled.trusted = True
        compiled.code.publish()
        self.kernel = kernel

    @torch.no_grad()
    def _check(self, kernel: Kernel, carry: Any, rows: Rows, z: Any) -> None:
        """Against torch, on other paths than were recorded. A carry takes a second step, once they have spread."""
        carry, z = mapped(lambda each: self._some(each, _CHECKED_PATHS), (carry, z))
        for index in (0, rows.length - 1) if self._carried else (0,):
            row = Rows(rows.table, rows.first + index, rows.first + index + 1)
            given = mapped(lambda each, index=index: each[index : index + 1], z)
            if (found := kernel(leaves(carry), row, leaves(given))) is None:
                raise Untraceable(OUT_OF_RANGE)
            after, (output,) = stepped(self._step, carry, [rows.table.row(row.first)], given)

            sizes = (each.nan_to_num(0, 0, 0).abs().max().item() for each in leaves(carry or given))
            largest, before = max(sizes), [*leaves(carry), *[None] * len(leaves(output))]
            triples = zip(found, leaves((after, output)), before, strict=True)
            agree = torch.stack([_agree(*each, largest, self._axes) for each in triples]).all(0)
            if (~agree).sum() > 1:  # rounding may take one path across a discontinuity
                raise Untraceable("a kernel did not agree with torch on trial paths")
            carry = mapped(_like, after, carry)
