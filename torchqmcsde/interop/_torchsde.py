"""torchsde's models as `SDE`s."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._model import arguments
from .._model.calls import reads_only
from .._model.sde import SDE

_Field = Callable[[Tensor, Tensor], Tensor]
_FEW_TIMES = 16
_USUAL_SIZE, _LARGEST_SIZE = 64, 4096
_FORMS = "f and g, f_and_g, f and g_prod, or f_and_g_prod"


def _at_own_times(field: _Field, t: Tensor, y: Tensor) -> Tensor:
    """`field` takes one 0-d time, and the rows of `y` have the times `t`, which is `(paths, items)`."""
    items, t = t.shape[1], t.flatten()
    groups = t.detach().unique(return_inverse=True)[1]
    if t.requires_grad:  # items with equal times still have their own gradients
        groups = (groups * items + torch.arange(len(t), device=t.device) % items).unique(return_inverse=True)[1]
    sizes = groups.bincount().tolist()
    if len(sizes) > _FEW_TIMES:
        try:
            return torch.vmap(lambda time, row: field(time, row[None])[0], randomness="different")(t, y)
        except (RuntimeError, TypeError, ValueError):
            pass  # it reads t as a Python number
    order = groups.argsort()
    return torch.cat([field(t[rows[0]], y[rows]) for rows in order.split(sizes)])[order.argsort()]


class _Adapter(nn.Module):
    def __init__(self, model: Any, noise_size: int | None) -> None:
        super().__init__()
        self.model, self._diagonal = model, model.noise_type == "diagonal"
        self._noise_size = 1 if model.noise_type == "scalar" else noise_size

    def _f(self, t: Tensor, y: Tensor) -> Tensor:
        if hasattr(self.model, "f"):
            return self.model.f(t, y)
        if hasattr(self.model, "f_and_g"):
            return self.model.f_and_g(t, y)[0]
        return self.model.f_and_g_prod(t, y, self._units(t, y)[0])[0]

    def _g(self, t: Tensor, y: Tensor) -> Tensor:
        if hasattr(self.model, "g"):
            return self.model.g(t, y)
        if hasattr(self.model, "f_and_g"):
            return self.model.f_and_g(t, y)[1]
        columns = [self._product(t, y, unit) for unit in self._units(t, y)]
        return columns[0] if self._diagonal else torch.stack(columns, -1)

    def _product(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.model.g_prod(t, y, v) if hasattr(self.model, "g_prod") else self.model.f_and_g_prod(t, y, v)[1]

    def _units(self, t: Tensor, y: Tensor) -> list[Tensor]:
        """The vectors whose products with g are its columns."""
        if self._diagonal:
            return [torch.ones_like(y)]
        self._noise_size = self._noise_size or self._only_size(t, y)
        return [unit.repeat(len(y), 1) for unit in torch.eye(self._noise_size, dtype=y.dtype, device=y.device)]

    def _only_size(self, t: Tensor, y: Tensor) -> int:
        def fits(size: int) -> bool:
            try:
                return self._product(t, y, y.new_ones(len(y), size)).shape == y.shape
            except (RuntimeError, IndexError, ValueError):
                return False

        sizes = list(filter(fits, range(1, _USUAL_SIZE + 1)))
        if sizes in ([], [1]):
            sizes += filter(fits, range(_USUAL_SIZE + 1, _LARGEST_SIZE + 1))
        if not sizes or len([size for size in sizes if size > 1]) > 1:  # size 1 may fit by broadcasting
            raise ValueError(
                f"The model gives only products with g, and takes vectors of sizes {sizes}; expected one size, "
                "the number of Brownian motions. Pass it as from_torchsde(model, noise_size=...)."
            )
        return sizes[-1]

    def _flat(self, field: _Field, t: Tensor, x: Tensor) -> Tensor:
        y = x.clone(memory_format=torch.contiguous_format).view(-1, x.shape[-1])
        shared = all(size == 1 or stride == 0 for size, stride in zip(t.shape, t.stride(), strict=True))
        result = field(t[(0,) * t.ndim].clone(), y) if shared else _at_own_times(field, t.flatten(1), y)
        if result.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"The torchsde model returned shape {tuple(result.shape)} for y of shape {tuple(y.shape)}; expected "
                "a row for each row of y. Their number varies here, so read it from y.shape[0]."
            )
        return result.unflatten(0, x.shape[:-1])

    def _f_and_g(self, t: Tensor, y: Tensor) -> Tensor:
        """Side by side on a last axis."""
        f, g = self.model.f_and_g(t, y) if hasattr(self.model, "f_and_g") else self._f_and_product(t, y)
        return torch.cat([f.expand(y.shape)[..., None], g[..., None] if self._diagonal else g], -1)

    def _f_and_product(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [self.model.f_and_g_prod(t, y, unit) for unit in self._units(t, y)]
        return pairs[0] if self._diagonal else (pairs[0][0], torch.stack([product for _, product in pairs], -1))

    @reads_only
    def both(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        joined = self._flat(self._f_and_g, t, x)
        return joined[..., 0], joined[..., 1] if self._diagonal else joined[..., 1:]

    @reads_only
    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._flat(self._f, t, x)

    @reads_only
    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._flat(self._g, t, x)


def from_torchsde(obj: Any, *, noise_size: int | None = None, additive: bool = False) -> SDE:
    """A torchsde model as a `tq.SDE`, with its parameters.

    The model is called as torchsde calls it, with a 0-d `t` and `y` of shape `(B, d)`, but B varies.

    Args:
        obj: Has `noise_type`, `sde_type`, and `f` and `g`, `f_and_g`, `f` and `g_prod`, or `f_and_g_prod`.
        noise_size: The number of Brownian motions, if only products with g are given. Sizes up to 4,096 are tried.
        additive: Says that g ignores `y`, although `noise_type` is not `"additive"`.
    """
    noise = arguments.choice(
        "noise_type", getattr(obj, "noise_type", None), ("diagonal", "scalar", "additive", "general")
    )
    calculus = arguments.choice("sde_type", getattr(obj, "sde_type", None), ("ito", "stratonovich"))
    joint = hasattr(obj, "f_and_g") or hasattr(obj, "f_and_g_prod")
    if not (joint or (hasattr(obj, "f") and (hasattr(obj, "g") or hasattr(obj, "g_prod")))):
        raise TypeError(f"obj is a {type(obj).__name__} that lacks a drift or a diffusion; expected {_FORMS}.")
    adapter = _Adapter(obj, None if noise_size is None else arguments.count("noise_size", noise_size, 1, 1 << 20))
    sde = SDE(
        adapter.drift,
        adapter.diffusion,
        noise="diagonal" if noise == "diagonal" else "general",
        additive=arguments.flag("additive", additive) or noise == "additive",
        calculus=calculus,
    )
    sde._one_time_a_call, sde.fn = True, adapter.both if joint else None
    return sde
