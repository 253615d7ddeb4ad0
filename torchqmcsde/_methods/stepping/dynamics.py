"""The equation as a scheme sees it: driven by independent Brownian motions, strongest first."""

from torch import Tensor

from ..._model.linear import Linear, principal_axes
from ..._model.probe import scattered
from ..._model.problem import Problem
from .grid import Step

_LARGEST_DECOMPOSITION = 1024


def principal_factors(problem: Problem) -> dict[str, Tensor]:
    """The principal components of the noise near the start: their `strengths`, and their `factors` `(m, m)`.

    Rotating W by any orthogonal matrix keeps its law, so these stay valid when the diffusion changes.
    """
    t, _ = scattered(problem, 4, 0)
    diffusion = problem.diffusion(t, problem.x0.expand(problem.d, 4, *problem.batch).contiguous())
    root = problem.correlation_root
    if diffusion.diagonal and root is None:
        strengths, factors = diffusion.tensor.double().square().flatten(1).mean(1).cpu(), None
    else:
        matrices = diffusion.matrices(problem.d).double()
        if matrices.shape[-1] > _LARGEST_DECOMPOSITION:
            return {}
        strengths, factors = principal_axes(matrices if root is None else matrices @ root.double())
    if not (strengths.isfinite().all() and strengths.min() < 0.9 * strengths.max()):
        return {}
    found = {"strengths": (strengths / strengths.max()).clamp(min=1e-6)}
    return found if factors is None else found | {"factors": factors}


class Dynamics:
    """`diffusion(t, x).times(correlate(dw))` is the noise term for independent increments `dw`."""

    def __init__(self, problem: Problem, m: int, factors: Tensor | None = None, elementwise: bool = False) -> None:
        self.problem, self.m, self.elementwise = problem, m, elementwise
        self.drift = problem.drift
        self.additive = problem.sde.additive
        self.stratonovich = problem.sde.calculus == "stratonovich" and not self.additive
        self.mixing = problem.correlation_root
        if factors is not None:
            self.mixing = problem.cast(factors) if self.mixing is None else self.mixing @ problem.cast(factors)
        self.constant = problem.constant
        if self.constant is not None and self.mixing is not None:
            self.constant = Linear.from_matrices(self.constant.matrices(problem.d) @ self.mixing, problem.axes)
            self.mixing = None

    def drift_before(self, step: Step, x: Tensor) -> Tensor:
        return self.problem.first_drift(x) if step.first else self.drift(step.t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Linear:
        return self.constant or self.problem.diffusion(t, x)

    def correlate(self, dw: Tensor) -> Tensor:
        return dw if self.mixing is None else Linear(self.mixing, False).times(dw)

    def shaken(self, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        """`x` plus the noise term. For a Stratonovich equation, sigma is averaged over the noise's own step."""
        moved = self.diffusion(t, x).add_to(x, noise)
        return moved.lerp(self.diffusion(t, moved).add_to(x, noise), 0.5) if self.stratonovich else moved
