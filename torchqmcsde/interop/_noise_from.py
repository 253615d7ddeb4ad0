"""Hands our noise to code that draws its own."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class _Supply(TorchFunctionMode):
    def __init__(self, z: Tensor) -> None:
        super().__init__()
        self._rows, self._used = z.reshape(len(z), -1), 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function is torch.randn_like:
            like = args[0] if args else kwargs["input"]
            return self._next(tuple(like.shape)).to(
                kwargs.get("device") or like.device, kwargs.get("dtype") or like.dtype
            )
        if function is torch.randn:
            size = kwargs.get("size", args[0] if args and not isinstance(args[0], int) else args)
            return self._next(tuple(size)).to(kwargs.get("device"), kwargs.get("dtype"))
        return function(*args, **kwargs)

    def _next(self, shape: tuple[int, ...]) -> Tensor:
        rows, room = self._rows.shape
        if not shape or shape[0] % rows:
            raise ValueError(
                f"Noise of shape {shape} was asked for, but z has {rows} rows; expected a multiple of that on the "
                "first axis. Run the sampler on len(z) rows, with one generator or none."
            )
        first, self._used = self._used, self._used + math.prod(shape) // rows
        if self._used > room:
            raise ValueError(
                f"The draws so far take {self._used:,} numbers a row, but z has {room:,}; expected enough for the "
                "start and every step. Give z a larger shape."
            )
        return self._rows[:, first : self._used].reshape(shape).clone()


@contextmanager
def noise_from(z: Tensor) -> Iterator[None]:
    """In this context and thread, `torch.randn` and `torch.randn_like` return the next numbers of each row of `z`.

    It serves samplers that take only a generator, as diffusers' do. Gradients flow back into `z`. A draw with k times
    the rows of `z` takes k neighbouring rows from each, as `repeat_interleave` lays them out.

    Example:
        >>> import torch, torchqmcsde as tq
        >>> with tq.interop.noise_from(torch.arange(6.0).view(2, 3)):
        ...     torch.randn(2).tolist(), torch.randn(2, 2).tolist()
        ([0.0, 3.0], [[1.0, 2.0], [4.0, 5.0]])
    """
    if not (isinstance(z, Tensor) and z.is_floating_point() and z.ndim and z.numel()):
        raise TypeError(f"z is {z!r}; expected a tensor of normals with the paths on its first axis.")
    with _Supply(z):
        yield
