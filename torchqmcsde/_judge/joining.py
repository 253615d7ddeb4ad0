"""Puts one estimate together from those of its parts."""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import torch
from torch import Tensor

from .._devices import moved
from .estimate import Estimate, LevelRow

_Fill = Callable[[Tensor, Tensor, int], Tensor]  # of the old and the new, which have so many axes before the value's


def _joined(whole: Estimate, part: Estimate, fill: _Fill, trusted: bool) -> Estimate:
    """The part that took more paths tells what was chosen."""
    empty = [LevelRow(0, 0, torch.zeros_like(each.stderr), torch.zeros_like(each.stderr)) for each in (whole, part)]
    pairs = ((old or empty[0], new or empty[1]) for old, new in zip_longest(whole.levels, part.levels))
    levels = tuple(
        LevelRow(level, max(old.paths, new.paths), fill(old.mean, new.mean, 0), fill(old.stderr, new.stderr, 0))
        for level, (old, new) in enumerate(pairs)
    )
    assert whole.bias is not None and part.bias is not None
    replicates = None
    if whole.replicate_values is not None and part.replicate_values is not None:
        replicates = fill(whole.replicate_values, part.replicate_values, 1)
    return replace(
        part if part.paths >= whole.paths else whole,
        value=fill(whole.value, part.value, 0),
        stderr=fill(whole.stderr, part.stderr, 0),
        bias=fill(whole.bias, part.bias, 0),
        levels=levels,
        paths=sum(row.paths for row in levels),
        trusted=trusted,
        replicate_values=replicates,
    )


def with_items(whole: Estimate, part: Estimate, axis: int, items: Tensor) -> Estimate:
    """`part` takes the place of those `items`. One that is alone may stand twice, and its first counts."""
    count = len(items.unique())
    places = moved(items[:count], whole.value.device)

    def fill(old: Tensor, new: Tensor, leading: int) -> Tensor:
        return old.index_copy(leading + axis, places, new.narrow(leading + axis, 0, count))

    return _joined(whole, part, fill, whole.converged and part.converged)


def with_outputs_of(whole: Estimate, part: Estimate, outputs: Tensor) -> Estimate:
    """`part` has the same shape, and counts where `outputs` is true."""
    mask = moved(outputs, whole.value.device)
    return _joined(whole, part, lambda old, new, _: new.where(mask, old), whole.converged and part.converged)


def noted(estimate: Estimate, choice: str, reason: str) -> Estimate:
    """With one more choice for `explain`."""
    if (account := estimate._account) is None:
        return estimate
    account = account._replace(choices=[*account.choices, choice], reasons=[*account.reasons, reason])
    return replace(estimate, _account=account)


def blank(like: Estimate, shape: tuple[int, ...]) -> Estimate:
    """For parts to be put in."""
    zeros = like.stderr.new_zeros(shape)
    replicates = None if like.replicate_values is None else like.replicate_values.new_zeros(like.replicates, *shape)
    return replace(like, value=zeros, stderr=zeros, bias=zeros, levels=(), paths=0, replicate_values=replicates)
