"""A few rough paths, to see where an equation goes."""

import numpy as np
import torch
from torch import Tensor

from ..._model.effects import after_impulse, after_jump, jump_rates
from ..._model.problem import Problem
from .dynamics import Dynamics
from .grid import Grid, Step, Timeline
from .local import normals


def _after_events(problem: Problem, step: Step, x: Tensor, generator: np.random.Generator) -> Tensor:
    """At most one of each in a step."""
    model = Dynamics(problem, problem.d)
    for impulse in problem.impulses:
        times = problem.cast(impulse.times.detach()).view(-1, *(1,) * len(problem.batch))
        within = ((times - step.t) * (step.end + 1e-6 * step.dt - times) >= 0) & ((times != step.t) | step.first)
        for time in times.flatten()[within.reshape(len(times), -1).any(1)][:1]:
            x = after_impulse(problem, impulse, time, x).where(within.any(0), x)
    for jumps, rate in zip(problem.jumps, jump_rates(problem, step.t, x) if problem.jumps else (), strict=True):
        z = normals(model, generator, 1 + jumps.marks, x.shape[1])
        x = after_jump(problem, jumps, step.t, x, z[1:]).where(-torch.special.log_ndtr(z[0]) < rate * step.dt.abs(), x)
    return x


def trial_states(
    problem: Problem, paths: int = 8, steps: int = 8, stresses: np.ndarray | None = None
) -> list[tuple[Tensor, Tensor]]:
    """Times and states along Euler paths whose drift steps are capped, so that a stiff drift stays in range.

    Each path's noise is multiplied by its entry of `stresses`.
    """
    generator, model = np.random.default_rng(0), Dynamics(problem, problem.d)
    stress = 1.0 if stresses is None else problem.cast(torch.from_numpy(stresses)).view(-1, *(1,) * len(problem.batch))
    x, states = problem.start(normals(model, generator, problem.start_dimension, paths) * stress), []
    for step in Grid(Timeline.between(problem, 0, 1, False), (steps,)).steps:
        drift, diffusion = problem.coefficients(step.t, x)
        m = problem.d if diffusion.diagonal else diffusion.tensor.shape[1]
        noise = diffusion.times(model.correlate(normals(model, generator, m, paths) * stress)) * step.dt.abs().sqrt()
        reach = x.abs() + noise.abs() + 1
        x = x + noise + torch.clamp(drift * step.dt, -reach, reach)
        x = _after_events(problem, step, x, generator)
        states.append((step.end, x))
    return states
