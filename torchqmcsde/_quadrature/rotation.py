"""Finds the directions of the Gaussian input along which a level varies most."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._points import host_generator
from .chunks import Share
from .evaluator import Evaluator, Sampling
from .integrand import Integrand
from .ranks import Ranks
from .warp import reflectors_onto

_DIRECTIONS = 16
_MOST_NUMBERS = 1 << 25


def _gradients(integrand: Integrand, level: int, paths: int, sampling: Sampling, scale: Tensor) -> Tensor | None:
    """Gradients `(paths, D)` of random signed sums of the outputs, or None if autograd gives none."""
    sampling = replace(sampling, replicates=1, points="iid", common_noise=True, ranks=Ranks())
    evaluator = Evaluator(integrand, [Share(level, paths, level)], sampling)
    generator = host_generator(sampling.seed, 4)
    rows = []
    for (part,) in evaluator.chunks(graphed=True):
        draw, _ = evaluator.draw(part)
        head = draw.head.requires_grad_()
        (values,) = integrand([draw])
        if not values.requires_grad:
            return None
        signs = torch.from_numpy(generator.choice([-1.0, 1.0], values.shape)).to(values.device)
        (gradient,) = torch.autograd.grad((values * signs / scale).sum(), head, allow_unused=True)
        if gradient is None:
            return None
        rows.append(gradient.flatten(1).T)
    return torch.cat(rows).nan_to_num(0, 0, 0)


def learn_rotation(integrand: Integrand, level: int, paths: int, sampling: Sampling, scale: Tensor) -> Tensor | None:
    """Reflectors onto the leading right singular vectors of the level's gradients."""
    paths = min(paths, _MOST_NUMBERS // integrand.level(level).dimension)
    if paths < 2:
        return None
    try:
        with torch.enable_grad():
            gradients = _gradients(integrand, level, paths, sampling, scale)
    except (RuntimeError, TypeError, ValueError):
        return None  # these inputs have already run without autograd, so it is only autograd that failed
    if gradients is None or not 0 < (largest := gradients.abs().max().item()) < math.inf:
        return None
    gradients = (gradients / largest).cpu().double()
    wide = gradients.shape[1] > len(gradients)
    strengths, vectors = torch.linalg.eigh(gradients @ gradients.T if wide else gradients.T @ gradients)
    kept = min(_DIRECTIONS, int((strengths > 1e-10 * strengths[-1]).sum()))
    leading = vectors[:, -kept:].flip(1).T
    return reflectors_onto(torch.nn.functional.normalize(leading @ gradients) if wide else leading)
