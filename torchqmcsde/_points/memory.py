"""Keeps the C allocator from handing a chunk's memory back to the system."""

from functools import cache

import torch


@cache
def keep_freed_memory() -> None:
    """glibc keeps freed memory up to twice the largest block (under 32 MiB) that it has seen freed.

    This block is never touched, and saves every later chunk from faulting its pages in afresh.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
