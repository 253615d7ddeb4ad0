"""A few rough paths, to see where an equation goes."""

import numpy as np
import torch
from torch import Tensor

from ..._model.problem import Problem
from .dynamics import Dynamics
from .grid import Timeline
from .local import normals


def trial_states(problem: Problem, paths: int = 8, steps: int = 8) -> list[tuple[Tensor, Tensor]]:
    """Times and states along Euler paths whose drift steps are capped, so that a stiff drift stays in range."""
    generator, model = np.random.default_rng(0), Dynamics(problem, problem.d)
    x, states = problem.start(normals(model, generator, problem.start_dimension, paths)), []
    for step in Timeline(problem, None).grid((steps,)).steps:
        diffusion = problem.diffusion(step.t, x)
        m = problem.d if diffusion.diagonal else diffusion.tensor.shape[1]
        noise = diffusion.times(model.correlate(normals(model, generator, m, paths))) * step.dt.abs().sqrt()
        reach = x.abs() + noise.abs() + 1
        x = x + noise + torch.clamp(problem.drift(step.t, x) * step.dt, -reach, reach)
        states.append((step.end, x))
    return states
