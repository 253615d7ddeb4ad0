"""A few rough paths, to see where an equation goes."""

import numpy as np
import torch
from torch import Tensor

from ..._model.problem import Problem
from .dynamics import Dynamics
from .grid import Timeline


def trial_states(problem: Problem, paths: int = 8, steps: int = 8) -> list[tuple[Tensor, Tensor]]:
    """Times and states along Euler paths whose drift steps are capped, so that a stiff drift stays in range."""
    generator = np.random.default_rng(0)

    def normals(rows: int) -> Tensor:
        drawn = problem.cast(torch.from_numpy(generator.standard_normal((rows, paths))))
        return drawn.view(rows, paths, *(1,) * len(problem.batch))

    x = problem.start(normals(problem.start_dimension))
    states = []
    for step in Timeline(problem, None).grid((steps,)).steps:
        diffusion = problem.diffusion(step.t, x)
        m = problem.d if diffusion.diagonal else diffusion.tensor.shape[1]
        noise = diffusion.times(Dynamics(problem, m).correlate(normals(m))) * step.dt.abs().sqrt()
        reach = x.abs() + noise.abs() + 1
        x = x + noise + (problem.drift(step.t, x) * step.dt).clamp(-reach, reach)
        states.append((step.end, x))
    return states
