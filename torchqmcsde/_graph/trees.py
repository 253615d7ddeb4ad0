"""Tensors in nested tuples, such as a carry or a row of a schedule."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


def leaves(tree: Any) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else []


def flattened(tree: Any, leading: int, trailing: int) -> tuple[list[Tensor], Hashable]:
    """Its tensors, and all the rest of it: with their shapes, less so many axes at each end."""
    tensors: list[Tensor] = []

    def described(part: Any) -> Hashable:
        if isinstance(part, Tensor):
            tensors.append(part)
            return part.shape[leading : part.ndim - trailing]
        return (type(part), *map(described, part)) if isinstance(part, tuple) else part

    return tensors, described(tree)


def mapped(function: Callable[..., Any], tree: T, *others: T) -> T:
    """With `function` of each tensor, and of those in the same place in `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if not isinstance(tree, tuple):
        return tree
    return tuple.__new__(type(tree), [mapped(function, *each) for each in zip(tree, *others, strict=True)])


def refilled(tree: T, tensors: Iterable[Tensor]) -> T:
    """With the next of `tensors` in the place of each of its own."""
    return _filled(tree, iter(tensors))


def _filled(tree: Any, tensors: Iterator[Tensor]) -> Any:
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [_filled(part, tensors) for part in tree])
    return next(tensors) if isinstance(tree, Tensor) else tree
