"""How much work suits one chunk on a device."""

from contextlib import suppress
from typing import NamedTuple

import torch


class Budget(NamedTuple):
    """What one chunk may hold."""

    paths: int
    working_bytes: int  # in the largest working tensor
    noise_bytes: int
    graph_bytes: int
    call_numbers: int  # that an operation works through in the time that it takes to call it


# The working tensors should hide the cost of a call to torch yet stay near the cache, and the noise under the size at
# which the allocator returns memory to the system.
_CPU = Budget(1 << 15, 1 << 21, 15 << 20, 1 << 26, 1 << 12)
_USUAL_MEMORY = 1 << 34  # of a device that does not say
_LACKS_MEMORY = ("MPS backend out of memory", "Invalid buffer size", "DefaultCPUAllocator: can't allocate memory")
_LAUNCH_NUMBERS = 1 << 21  # a launch from Python takes some 15 microseconds, in which a GPU moves some 25 MB


def free_bytes(device: torch.device) -> int:
    """With what torch's allocator holds and does not use."""
    with suppress(AttributeError, RuntimeError, TypeError):
        module = torch.get_device_module(device)
        if device.type == "mps":
            return module.recommended_max_memory() - module.current_allocated_memory()
        cached = module.memory_reserved(device) - module.memory_allocated(device) if device.type == "cuda" else 0
        return module.mem_get_info(device)[0] + cached
    return _USUAL_MEMORY


def budget_for(device: torch.device, free: int = _USUAL_MEMORY) -> Budget:
    """A step holds up to some 40 working tensors, and the noise is held about three times over."""
    if device.type == "cpu":
        return _CPU
    return Budget(1 << 24, min(1 << 29, free // 96), free // 16, free // 4, _LAUNCH_NUMBERS)


def is_out_of_memory(error: BaseException) -> bool:
    """MPS and the CPU raise a plain `RuntimeError`."""
    plain = isinstance(error, RuntimeError) and any(words in str(error) for words in _LACKS_MEMORY)
    return plain or isinstance(error, torch.OutOfMemoryError)


def release_memory() -> None:
    """Hand the allocator's unused blocks back, so that larger ones can form."""
    torch.cuda.empty_cache()
    if torch.backends.mps.is_available():
        torch.mps.empty_cache()
