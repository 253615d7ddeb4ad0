"""What a pilot learned, and its stored form."""

import base64
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .chunks import Share
from .warp import PLAIN, Warp

FORMAT_VERSION = 1
WEIGHTED_COUNT = 32  # with fewer points, dividing by the weights drawn would add a noticeable bias


@dataclass(frozen=True)
class LevelPlan:
    """A level's change of variable, and the error to expect of it."""

    warp: Warp = PLAIN
    variance: float = 0.0  # of one replicate with `measured_at` points, relative to the outputs' scale
    measured_at: int = 1
    rate: float = 1.0  # the variance falls as points^-rate

    def variance_at(self, count: int) -> float:
        rate = self.rate if count > self.measured_at else min(self.rate, 1.3)
        return self.variance * (self.measured_at / count) ** rate

    def share(self, level: int, count: int, jittered: bool) -> Share:
        """The level's first `count` points.

        A payoff that jumps along the first coordinate would give every replicate one of two values, and
        often the same one, which hides the error. Shifting each replicate by a few strata spreads them out.
        """
        if count < WEIGHTED_COUNT:
            return Share(level, count, level, warp=PLAIN if self.warp.widened else self.warp)
        return Share(level, count, level, warp=self.warp, jitter=min(0.25, 16 / count) * jittered)


@dataclass(frozen=True)
class Plan:
    """Everything in a plan may be stale: it then costs accuracy, never correctness."""

    signature: str  # the sizes and settings that it fits
    levels: tuple[LevelPlan, ...]
    counts: tuple[int, ...]
    setup: dict[str, Tensor] = field(default_factory=dict)  # the method's own choices, on the CPU

    def shares(self, jittered: bool) -> list[Share]:
        return [level.share(index, self.counts[index], jittered) for index, level in enumerate(self.levels)]

    @property
    def error(self) -> float:
        """The standard error to expect of one replicate, relative to the outputs' scale."""
        return sum(level.variance_at(n) for level, n in zip(self.levels, self.counts, strict=True)) ** 0.5


def _pack(tensor: Tensor) -> dict[str, Any]:
    array = tensor.numpy()
    array = array.astype(array.dtype.newbyteorder("<"))
    return {"dtype": array.dtype.str, "shape": array.shape, "data": base64.b64encode(array.tobytes()).decode()}


def _unpack(packed: dict[str, Any]) -> Tensor:
    array = np.frombuffer(base64.b64decode(packed["data"]), packed["dtype"])
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="))).reshape(packed["shape"])


def _pack_level(level: LevelPlan) -> dict[str, Any]:
    warp = level.warp
    reflectors = None if warp.reflectors is None else _pack(warp.reflectors)
    return {
        "warp": {"widened": warp.widened, "scale": warp.scale, "shift": warp.shift, "reflectors": reflectors},
        "variance": level.variance,
        "measured_at": level.measured_at,
        "rate": level.rate,
    }


def _unpack_level(packed: dict[str, Any]) -> LevelPlan:
    reflectors = packed["warp"]["reflectors"]
    warp = Warp(**packed["warp"] | {"reflectors": reflectors and _unpack(reflectors)})
    return LevelPlan(warp, packed["variance"], packed["measured_at"], packed["rate"])


def encode(plan: Plan | None) -> Tensor:
    """JSON in a byte tensor: a `state_dict` then holds only tensors, whatever the plan's shape."""
    content = plan and {
        "signature": plan.signature,
        "levels": [_pack_level(level) for level in plan.levels],
        "counts": plan.counts,
        "setup": {name: _pack(tensor) for name, tensor in plan.setup.items()},
    }
    text = json.dumps({"version": FORMAT_VERSION, "plan": content})
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def decode(state: Tensor) -> Plan | None:
    try:
        stored = json.loads(state.to("cpu", torch.uint8).numpy().tobytes())
        version, content = stored["version"], stored["plan"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "The stored plan ('_extra_state') is not one that torchqmcsde wrote. Remove that key and load "
            "with strict=False: the next call makes a new plan."
        ) from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"The stored plan has format version {version}, but this release reads version {FORMAT_VERSION}. "
            "Upgrade torchqmcsde, or remove the '_extra_state' key and load with strict=False."
        )
    return content and Plan(
        content["signature"],
        tuple(map(_unpack_level, content["levels"])),
        tuple(content["counts"]),
        {name: _unpack(packed) for name, packed in content["setup"].items()},
    )
