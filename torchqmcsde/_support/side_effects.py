"""Keeps extra evaluations, such as a pilot's, from leaving a mark on the user's modules."""

import re
import secrets
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

Contexts = Callable[[], AbstractContextManager[Any]]
_HOOK_FILTER = ("ignore", re.compile(".*when there are global hooks on modules"), Warning, None, 0)
_LOCK = threading.Lock()
_REWINDING: list[int] = []  # the threads that are about to put torch's generator back


def fresh_seed() -> int:
    """From torch's generator, unless another thread would rewind it and so hand out the same seed again."""
    with _LOCK:
        if any(thread != threading.get_ident() for thread in _REWINDING):
            return secrets.randbits(63)
        return int(torch.randint((1 << 63) - 1, (), device="cpu"))


@contextmanager
def _forked(device: torch.device) -> Iterator[None]:
    with _LOCK:
        _REWINDING.append(thread := threading.get_ident())
    restore = _generators(device)
    try:
        yield
    finally:
        restore()
        with _LOCK:
            _REWINDING.remove(thread)


def _generators(device: torch.device) -> Callable[[], None]:
    """A function that puts the host's generator, and the device's, back as they are now."""
    module = getattr(torch, device.type, None)
    host, own = (
        torch.get_rng_state(),
        module.get_rng_state(device) if module and hasattr(module, "get_rng_state") else None,
    )

    def restore() -> None:
        torch.set_rng_state(host)
        if module and own is not None:
            module.set_rng_state(own, device)

    return restore


@contextmanager
def _hook_unreported() -> Iterator[None]:
    """A compiled module would warn the user of our hook. `catch_warnings` would undo what other threads set."""
    filters: Any = warnings.filters
    filters.insert(0, _HOOK_FILTER)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(_HOOK_FILTER)


@contextmanager
def untouched(device: torch.device) -> Iterator[set[nn.Module]]:
    """Restore torch's generators, and the buffers of every module that this thread calls meanwhile.

    A hook finds the modules, since a lambda can hide them from `.modules()`, and they are yielded.
    """
    thread, met = threading.get_ident(), set[nn.Module]()
    saved: dict[tuple[nn.Module, str], tuple[Tensor, Tensor]] = {}

    def remember(module: nn.Module, _: Any = None) -> None:
        if not torch.compiler.is_compiling() and threading.get_ident() == thread:
            met.add(module)
            for name, buffer in module.named_buffers(recurse=hasattr(module, "_orig_mod")):
                owner, _, leaf = name.rpartition(".")
                key = module.get_submodule(owner) if owner else module, leaf
                if key not in saved and not buffer.is_meta and not nn.parameter.is_lazy(buffer):
                    saved[key] = buffer, buffer.detach().clone()

    try:
        hook = nn.modules.module.register_module_forward_pre_hook(remember)
        with hook, _hook_unreported(), _forked(device):
            yield met
    finally:
        for (module, name), (buffer, values) in saved.items():
            module._buffers[name] = buffer
            if (
                buffer.layout == torch.strided
                and buffer.shape == values.shape
                and not (buffer.is_cpu and buffer.equal(values))
            ):
                buffer.data.copy_(values)  # through .data, so that earlier graphs stay valid


def rewinder(untouching: Contexts, device: torch.device) -> Contexts:
    """Those contexts, with generators that are as they are now, so that dropout repeats its masks."""
    restore = _generators(device)

    @contextmanager
    def rewound() -> Iterator[None]:
        with untouching(), exact_arithmetic(device):
            restore()
            yield

    return rewound


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    casting = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if casting else None


def exact_arithmetic(device: torch.device) -> AbstractContextManager[Any]:
    return nullcontext() if autocast_dtype(device) is None else torch.autocast(device.type, enabled=False)


class Reusable(AbstractContextManager[None]):
    """A context that can be entered many times, as a checkpoint's is for a second derivative."""

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make = make
        self._open: list[AbstractContextManager[None]] = []

    def __enter__(self) -> None:
        self._open.append(self._make())
        self._open[-1].__enter__()

    def __exit__(self, *details: Any) -> bool | None:
        return self._open.pop().__exit__(*details)
