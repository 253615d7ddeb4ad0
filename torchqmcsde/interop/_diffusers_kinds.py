"""The classes of diffusers whose contract is known.

A network's signature does not say what its time means: each pipeline converts the scheduler's timestep in its own way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

_MIXINS = ("ModelMixin", "SchedulerMixin")


class Inputs(NamedTuple):
    """What a pipeline does between its scheduler and its network."""

    timestep: Callable[[Tensor, Any, Any], Tensor] = lambda t, network, scheduler: t
    sign: float = 1.0  # of the network's output


_PLAIN = (
    "UNet1DModel",
    "UNet2DModel",
    "UNet2DConditionModel",
    "UNet3DConditionModel",
    "UNetMotionModel",
    "UNetSpatioTemporalConditionModel",
    "UNetControlNetXSModel",
    "I2VGenXLUNet",
    "Kandinsky3UNet",
    "AudioLDM2UNet2DConditionModel",
    "Transformer2DModel",
    "DiTTransformer2DModel",
    "PixArtTransformer2DModel",
    "SD3Transformer2DModel",
    "CogView3PlusTransformer2DModel",
    "CogView4Transformer2DModel",
    "ErnieImageTransformer2DModel",
    "HunyuanImageTransformer2DModel",
    "ChronoEditTransformer3DModel",
    "CogVideoXTransformer3DModel",
    "HunyuanVideo15Transformer3DModel",
    "HunyuanVideoTransformer3DModel",
    "LatteTransformer3DModel",
    "MochiTransformer3DModel",
    "MotifVideoTransformer3DModel",
    "SanaVideoTransformer3DModel",
    "SkyReelsV2Transformer3DModel",
    "WanTransformer3DModel",
    "WanVACETransformer3DModel",
)
NETWORKS: dict[str | None, Inputs] = {
    **dict.fromkeys(_PLAIN, Inputs()),
    "AuraFlowTransformer2DModel": Inputs(lambda t, network, scheduler: t / 1000),
    "SanaTransformer2DModel": Inputs(lambda t, network, scheduler: t * network.config.get("timestep_scale", 1.0)),
    "Lumina2Transformer2DModel": Inputs(
        lambda t, network, scheduler: 1 - t / scheduler.config.num_train_timesteps, sign=-1.0
    ),
}
SCHEDULERS = (
    "CogVideoXDDIMScheduler",
    "CogVideoXDPMScheduler",
    "CosineDPMSolverMultistepScheduler",
    "DDIMInverseScheduler",
    "DDIMParallelScheduler",
    "DDIMScheduler",
    "DDPMParallelScheduler",
    "DDPMScheduler",
    "DEISMultistepScheduler",
    "DPMSolverMultistepInverseScheduler",
    "DPMSolverMultistepScheduler",
    "DPMSolverSDEScheduler",
    "DPMSolverSinglestepScheduler",
    "EDMDPMSolverMultistepScheduler",
    "EDMEulerScheduler",
    "EulerAncestralDiscreteScheduler",
    "EulerDiscreteScheduler",
    "FlowMatchEulerDiscreteScheduler",
    "FlowMatchHeunDiscreteScheduler",
    "HeliosScheduler",
    "HeunDiscreteScheduler",
    "KDPM2AncestralDiscreteScheduler",
    "KDPM2DiscreteScheduler",
    "LMSDiscreteScheduler",
    "PNDMScheduler",
    "RePaintScheduler",
    "SASolverScheduler",
    "ScoreSdeVeScheduler",
    "UnCLIPScheduler",
    "UniPCMultistepScheduler",
)


def diffusers_class(value: Any) -> str | None:
    """The name of the network or scheduler that it is, or derives from. None for a class of the user's own."""
    for kind in type(value).__mro__:
        from_diffusers = kind.__module__.partition(".")[0] == "diffusers"
        if from_diffusers and any(base.__name__ in _MIXINS for base in kind.__mro__[1:]):
            return kind.__name__
    return None
