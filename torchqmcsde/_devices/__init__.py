"""What differs between devices: copies, precision, memory. Knows only torch."""

from .budget import Budget, budget_for, free_bytes, release_memory
from .precision import add_product_, precise, product, running_sum, widest
from .transfer import HOST, moved, read_together, tensors_in

__all__ = [
    "HOST",
    "Budget",
    "add_product_",
    "budget_for",
    "free_bytes",
    "moved",
    "precise",
    "product",
    "read_together",
    "release_memory",
    "running_sum",
    "tensors_in",
    "widest",
]
