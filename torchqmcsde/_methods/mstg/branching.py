"""Ways to estimate E[F(z) v.z], the derivative of a step's mean along the change in the drift.

Each takes v `(d, branches, paths, *batch)` and returns points z_k and weights w_k, with the sum of
w_k F(z_k) unbiased for any F, smooth or not. Points are `(d, k, branches, ...)`, weights `(k, branches, ...)`.
"""

import torch
from torch import Tensor

from .random_grid import Update


def single(v: Tensor, update: Update) -> tuple[Tensor, Tensor]:
    """The paper's weight."""
    z = update.normals[:, None]
    return z[:, None], (v * z).sum(0)[None]


def pair(v: Tensor, update: Update) -> tuple[Tensor, Tensor]:
    """Two points that differ only along e = v/|v|, so that F's other variation cancels.

    With R Rayleigh, E[F(z) v.z] = |v| / sqrt(2 pi) E[F(z' + R e) - F(z' - R e)], where z' = z - (e.z) e.
    """
    assert update.radius is not None and update.weight is not None
    ends = torch.stack([update.radius, -update.radius])[:, None]
    weights = torch.stack([update.weight, -update.weight])[:, None]
    if update.axis is None:  # one dimension
        return ends[None], v * weights
    limits = torch.finfo(v.dtype)
    squared = v.square().sum(0)
    if v.requires_grad:
        # At v = 0 the value vanishes, but not its gradient. A random axis e, with weight d v.e, keeps both.
        d, flat = len(v), squared < 16 * limits.eps
        axes = torch.arange(d, device=v.device).view(-1, *(1,) * (v.ndim - 1))
        e = (axes == (update.axis * d).floor().clamp(max=d - 1)).to(v.dtype)
        e = e.where(flat, v * squared.where(~flat, 1).rsqrt())
        length = (v * e).sum(0) * (1 + (d - 1) * flat)
    else:
        length = squared.sqrt()
        e = v / length.clamp(min=limits.tiny**0.5)
    z = update.normals[:, None]
    along = ends - (e * z).sum(0)
    return z[:, None] + e[:, None] * along, length * weights
