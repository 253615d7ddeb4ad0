"""A diffusers network and scheduler as a `diffusion.Model`."""

from typing import Any

from torch import Tensor, nn

from .._model import arguments
from ..diffusion import VE, DiscreteVP, Model

_PREDICTIONS = {"epsilon": "noise", "v_prediction": "v", "sample": "data"}


class _UNet(nn.Module):
    def __init__(self, unet: Any, levels: VE | None) -> None:
        super().__init__()
        self.unet, self._levels = unet, levels

    def forward(self, x: Tensor, t: Tensor, *condition: Tensor, **named: Tensor) -> Tensor:
        t = t if self._levels is None else self._levels.sigma(t)
        return self.unet(x, t, *condition, **named).sample[:, : x.shape[1]]  # any further channels are a variance


def from_diffusers(unet: Any, scheduler: Any, *, shape: tuple[int, ...] | None = None) -> Model:
    """A `UNet2DModel` with its scheduler's noise schedule and prediction type.

    The scheduler's own step, clipping and thresholding are not used. Times are its timesteps.

    Args:
        unet: Called as `unet(x, timesteps, condition).sample`, with fractional timesteps.
        scheduler: One with `alphas_cumprod`, such as DDPM's or DDIM's, or a `ScoreSdeVeScheduler`.
        shape: `(channels, height, width)`. The default comes from the network's config.
    """
    if not (hasattr(unet, "config") and hasattr(scheduler, "config")):
        raise TypeError(
            f"unet is a {type(unet).__name__} and scheduler is a {type(scheduler).__name__}; expected a diffusers "
            "model and scheduler, such as pipeline.unet and pipeline.scheduler."
        )
    if unet.config.get("time_embedding_type") == "learned":
        raise ValueError(
            "The network's time_embedding_type is 'learned', which takes whole timesteps only; expected 'positional' "
            "or 'fourier'. Use the scheduler's own loop, with noise from tq.interop.noise_sampler."
        )
    if shape is None:
        size = unet.config.get("sample_size")
        if size is None:
            raise ValueError("The network's config has no sample_size. Pass shape=(channels, height, width).")
        shape = (unet.config.in_channels, *((size, size) if isinstance(size, int) else size))
    config = scheduler.config
    if type(scheduler).__name__ == "ScoreSdeVeScheduler":
        levels = VE(config.sigma_min, config.sigma_max)
        return Model(_UNet(unet, levels), levels, shape, prediction="score")
    if not hasattr(scheduler, "alphas_cumprod") or config.get("use_flow_sigmas"):
        raise ValueError(
            f"scheduler is a {type(scheduler).__name__} with no variance-preserving schedule; expected one with "
            "alphas_cumprod, such as DDPMScheduler. Otherwise build a tq.diffusion.Model yourself."
        )
    kind = arguments.choice("prediction_type", config.get("prediction_type", "epsilon"), _PREDICTIONS)
    return Model(_UNet(unet, None), DiscreteVP(scheduler.alphas_cumprod), shape, prediction=_PREDICTIONS[kind])
