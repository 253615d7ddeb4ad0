"""Tensors in nested tuples, such as a carry or a row of a schedule."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


def leaves(tree: Any) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else []


def structure(tree: Any) -> Hashable:
    """All of it but its tensors."""
    if isinstance(tree, Tensor):
        return Tensor
    return (type(tree), *map(structure, tree)) if isinstance(tree, tuple) else tree


def mapped(function: Callable[..., Any], tree: T, *others: T) -> T:
    """With `function` of each tensor, and of those in the same place in `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if not isinstance(tree, tuple):
        return tree
    parts = [mapped(function, *each) for each in zip(tree, *others, strict=True)]
    return tuple.__new__(type(tree), parts)


def refilled(tree: T, tensors: Iterable[Tensor]) -> T:
    """With the next of `tensors` in the place of each of its own."""
    remaining = iter(tensors)
    return mapped(lambda _: next(remaining), tree)
