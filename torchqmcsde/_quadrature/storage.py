"""The stored form of a plan: JSON in a byte tensor, so that a `state_dict` holds only tensors."""

import base64
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .mixture import Mixture
from .plan import LevelPlan, Plan, S
from .warp import Warp

FORMAT_VERSION = 2
_TENSOR_KEYS = {"dtype", "shape", "data"}


def _packed(value: Any) -> Any:
    """For what JSON cannot hold by itself."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    array = value.numpy()
    array = array.astype(array.dtype.newbyteorder("<"))
    return {"dtype": array.dtype.str, "shape": array.shape, "data": base64.b64encode(array.tobytes()).decode()}


def _unpacked(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_unpacked, value))
    if not isinstance(value, dict):
        return value
    if value.keys() != _TENSOR_KEYS:
        return {name: _unpacked(entry) for name, entry in value.items()}
    array = np.frombuffer(base64.b64decode(value["data"]), value["dtype"])
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="))).reshape(value["shape"])


def _level(stored: dict[str, Any]) -> LevelPlan:
    mixture = stored["warp"].get("mixture")
    warp = Warp(**stored["warp"] | {"mixture": mixture and Mixture(**mixture)})
    return LevelPlan(warp, stored["variance"], stored["measured_at"], stored["rate"])


def encode(plan: Plan[S] | None) -> Tensor:
    text = json.dumps({"version": FORMAT_VERSION, "plan": plan}, default=_packed)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def decode(state: Tensor, kind: type[S]) -> Plan[S] | None:
    try:
        stored = json.loads(state.to("cpu", torch.uint8).numpy().tobytes())
        version, content = stored["version"], stored["plan"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "The stored plan ('_extra_state') is not one that torchqmcsde wrote. Remove that key and load "
            "with strict=False: the next call makes a new plan."
        ) from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The stored plan has format version {version}, but this release reads versions 1 to {FORMAT_VERSION}. "
            "Upgrade torchqmcsde, or remove the '_extra_state' key and load with strict=False."
        )
    if (content := _unpacked(content)) is None:
        return None
    if not content["setup"].keys() <= {field.name for field in fields(kind)}:
        return None  # another kind of estimator wrote it
    setup = kind.from_format_1(content["setup"]) if version == 1 else kind(**content["setup"])
    return Plan(setup, tuple(map(_level, content["levels"])), content["counts"], content["signature"])
