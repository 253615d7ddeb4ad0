"""Finds the tensors through which gradients leave a function, wherever the user keeps them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class _Recorder(TorchFunctionMode):
    """Keeps every computed, differentiable tensor that torch is handed but did not return in this mode."""

    def __init__(self) -> None:
        super().__init__()
        self.outside: dict[int, Tensor] = {}
        self._inside: set[Any] = set()

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in _tensors((args, tuple(kwargs.values()))):
            if tensor.grad_fn is not None and tensor.grad_fn not in self._inside:
                self.outside[id(tensor)] = tensor
        result = func(*args, **kwargs)
        given = {id(tensor) for tensor in _tensors(args)} & self.outside.keys()  # `.to()` may return its input
        self._inside.update(tensor.grad_fn for tensor in _tensors((result,)) if id(tensor) not in given)
        return result


def leaves_behind(outputs: Iterable[Tensor], stops: Iterable[Tensor] = ()) -> dict[int, Tensor]:
    """The leaves that `outputs` reach without passing through a tensor in `stops`, by id."""
    ends = {(tensor.grad_fn, tensor.output_nr) for tensor in stops}
    edges: list[Any] = [(tensor.grad_fn, tensor.output_nr) for tensor in outputs]
    seen, leaves = set(), {}
    while edges:
        node, _ = edge = edges.pop()
        if node is not None and node not in seen and edge not in ends:
            seen.add(node)
            edges += node.next_functions
            if hasattr(node, "variable"):
                leaves[id(node.variable)] = node.variable
    return leaves


def find_dependencies(run: Callable[[], Sequence[Tensor]]) -> list[Tensor]:
    """The differentiable tensors, made before `run`, that it reads: parameters, inputs and what closures hold.

    What two runs have in common was made by neither. The order is the same in every process.
    """
    if not any(output.requires_grad for output in run()):
        return []
    recorders, outputs = [_Recorder(), _Recorder()], []
    for recorder in recorders:
        with recorder:
            outputs.append(run())
    computed = [tensor for key, tensor in recorders[0].outside.items() if key in recorders[1].outside]
    first, second = (leaves_behind(each, computed) for each in outputs)
    return computed + [leaf for key, leaf in first.items() if key in second]


def pulled_back(outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Sequence[Tensor]:
    """The gradients, 0 where there is no path, with a graph of their own in grad mode. The outputs keep theirs."""
    pairs = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if pairs:
        ends, weights = zip(*pairs, strict=True)
        found = torch.autograd.grad(ends, inputs, weights, True, torch.is_grad_enabled(), allow_unused=True)
    return [torch.zeros_like(tensor) if each is None else each for tensor, each in zip(inputs, found, strict=True)]
