"""Arithmetic that stays exact where a device would round, or refuse."""

import torch
from torch import Tensor


def widest(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    if device.type in ("cpu", "cuda", "meta", "mps"):
        return torch.float32 if device.type == "mps" else torch.float64
    try:
        return torch.empty(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def precise(tensor: Tensor) -> Tensor:
    """In float64, which takes it to the host if its device has none."""
    return (tensor if widest(tensor.device) == torch.float64 else tensor.cpu()).double()


def _rounds_products(tensor: Tensor) -> bool:
    """Whether the user lets float32 products round their inputs, to TF32 or bfloat16."""
    if tensor.dtype != torch.float32:
        return False
    settings = getattr(torch.backends.mkldnn if tensor.is_cpu else torch.backends.cuda, "matmul", None)
    # Once the newer setting has been used, the older one raises.
    mode = getattr(settings, "fp32_precision", None) or torch.get_float32_matmul_precision()
    return mode not in ("none", "ieee", "highest") and widest(tensor.device) == torch.float64


def product(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second` for matrices, at their full precision.

    Switching torch's setting off would reach other threads, and not the backward pass.
    """
    return (first.double() @ second.double()).float() if _rounds_products(first) else first @ second


def add_product_(total: Tensor, first: Tensor, second: Tensor, alpha: float = 1) -> Tensor:
    if _rounds_products(first):
        return total.add_(product(first, second), alpha=alpha)
    return total.addmm_(first, second, alpha=alpha)


def running_sum(values: Tensor, axis: int) -> Tensor:
    """`cumsum`, which CUDA may refuse in deterministic mode."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(axis)
    values = values.movedim(axis, 0)
    for reach in (1 << bit for bit in range((len(values) - 1).bit_length())):
        values = torch.cat([values[:reach], values[reach:] + values[:-reach]])
    return values.movedim(0, axis)
