"""Bridges to torchsde, k-diffusion and diffusers. None of them is imported here."""

from ._brownian import SobolBrownian, noise_sampler
from ._diffusers import from_diffusers
from ._noise_from import noise_from
from ._torchsde import from_torchsde

__all__ = ["SobolBrownian", "from_diffusers", "from_torchsde", "noise_from", "noise_sampler"]
