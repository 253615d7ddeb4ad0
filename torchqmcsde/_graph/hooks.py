"""Keeps the user's autograd hooks from seeing a pass that is no part of the result."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


def _silence(stack: ExitStack, tensor: Tensor) -> None:
    """The user's hooks and `retain_grad` must see the whole gradient once, not each chunk's as well."""
    if hooks := tensor._backward_hooks:
        stack.callback(hooks.update, dict(hooks))
        hooks.clear()
    if tensor.retains_grad:
        stack.callback(setattr, tensor, "grad", tensor.grad)
        tensor.grad = None


@contextmanager
def silenced(tensors: Iterable[Tensor]) -> Iterator[None]:
    with ExitStack() as stack:
        for tensor in tensors:
            _silence(stack, tensor)
        yield


def unsaved() -> AbstractContextManager[Any]:
    """A checkpoint around the call must not count what a trial saves for autograd."""
    if not torch.is_grad_enabled():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda each: each)
