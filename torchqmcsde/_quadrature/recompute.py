"""A sum over chunks whose backward pass recomputes them one by one, so memory does not grow with their number.

The gradient of such a sum is another one, so derivatives of every order come from the same code.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .ranks import Ranks

Terms = Sequence[Tensor | None]


@dataclass(frozen=True)
class ChunkedSum:
    """`terms(again)` yields each chunk's part of every output, or None where it has none.

    `replay` gives a context in which the chunks repeat their first run.
    """

    terms: Callable[[bool], Iterator[Terms]]
    like: Sequence[Tensor]  # the outputs' shapes and dtypes
    inputs: Sequence[Tensor]
    replay: Callable[[], AbstractContextManager[None]]
    ranks: Ranks
    repeated: bool = False

    def _local(self) -> list[Tensor]:
        totals = [torch.zeros_like(tensor) for tensor in self.like]
        with ExitStack() as stack:
            if self.repeated:
                stack.enter_context(self.replay())
            for terms in self.terms(self.repeated):
                for total, term in zip(totals, terms, strict=True):
                    if term is not None:
                        total += term.detach()
        return totals

    def totals(self) -> list[Tensor]:
        return self.ranks.total(self._local)

    def __call__(self) -> Sequence[Tensor]:
        return _Recomputed.apply(self, *self.inputs) if self.inputs and torch.is_grad_enabled() else self.totals()

    def pulled_back(self, cotangents: Sequence[Tensor]) -> "ChunkedSum":
        """The sum whose outputs are the gradients of `inputs`."""

        def terms(_: bool) -> Iterator[Terms]:
            differentiable = torch.is_grad_enabled()  # a higher derivative is asking
            chunks = self.terms(True)
            while True:
                with torch.enable_grad():
                    if (chunk := next(chunks, None)) is None:
                        return
                    parts = [
                        (term * weight).sum()
                        for term, weight in zip(chunk, cotangents, strict=True)
                        if term is not None
                    ]
                    gradients = _partial_gradients(
                        sum(parts, cotangents[0].new_zeros(())), self.inputs, cotangents, differentiable
                    )
                del chunk, parts  # so that one chunk's graph is gone before the next is built
                yield gradients

        inputs = [*self.inputs, *(weight for weight in cotangents if weight.requires_grad)]
        return replace(self, terms=terms, like=self.inputs, inputs=inputs, repeated=True)


@contextmanager
def _held_fixed(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Stop gradients at computed tensors. If one comes from another input, autograd would count it twice."""
    slots: dict[Any, set[int]] = {}
    for tensor in tensors:
        if tensor.grad_fn is not None:
            slots.setdefault(tensor.grad_fn, set()).add(tensor.output_nr)
    with ExitStack() as stack:
        for node, stopped in slots.items():
            stack.enter_context(
                node.register_prehook(
                    lambda grads, stopped=stopped: tuple(
                        torch.zeros_like(g) if i in stopped and g is not None else g for i, g in enumerate(grads)
                    )
                )
            )
        yield


def _partial_gradients(total: Tensor, inputs: Sequence[Tensor], cotangents: Sequence[Tensor], graph: bool) -> Terms:
    if not total.requires_grad:
        return [None] * len(inputs)
    fixed = [*inputs, *cotangents]
    with _held_fixed(fixed):
        return torch.autograd.grad(total, inputs, retain_graph=True, create_graph=graph, allow_unused=True)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, task: ChunkedSum, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.task = task
        ctx.save_for_backward(*inputs)
        return tuple(task.totals())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if a parameter has been changed in place since the forward pass
        # Views, so that each is an input of its own even if one tensor is passed twice.
        return None, *ctx.task.pulled_back([weight.view_as(weight) for weight in cotangents])()
