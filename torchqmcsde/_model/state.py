"""Keeps extra evaluations, such as a pilot's, from leaving a mark on the user's modules."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def untouched(device: torch.device) -> Iterator[None]:
    """Restore torch's generators, and the buffers of every module that this thread calls meanwhile.

    A hook finds the modules, since a lambda can hide them from `.modules()`.
    """
    thread = threading.get_ident()
    saved: dict[tuple[nn.Module, str], tuple[Tensor, Tensor]] = {}

    def remember(module: nn.Module, _: Any) -> None:
        if not torch.compiler.is_compiling() and threading.get_ident() == thread:
            for name, buffer in module.named_buffers(recurse=hasattr(module, "_orig_mod")):
                owner, _, leaf = name.rpartition(".")
                key = module.get_submodule(owner) if owner else module, leaf
                if key not in saved and not buffer.is_meta and not nn.parameter.is_lazy(buffer):
                    saved[key] = buffer, buffer.detach().clone()

    devices = [device] if device.type == "cuda" else []
    try:
        with nn.modules.module.register_module_forward_pre_hook(remember), torch.random.fork_rng(devices):
            if "torch._dynamo" in sys.modules:  # a compiled module would warn the user of our hook
                warnings.filterwarnings("ignore", ".*when there are global hooks on modules")
            yield
    finally:
        for (module, name), (buffer, values) in saved.items():
            module._buffers[name] = buffer
            if buffer.layout == torch.strided and buffer.shape == values.shape and not buffer.equal(values):
                buffer.data.copy_(values)  # through .data, so that earlier graphs stay valid
