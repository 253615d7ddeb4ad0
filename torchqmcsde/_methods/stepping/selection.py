"""The schemes by name, and which one suits an equation."""

from ..._model.probe import Traits, is_elementwise
from ..._model.problem import Problem
from .platen import Platen
from .schemes import Adams, Euler, Heun, Milstein, Scheme, Tamed

SCHEMES: dict[str, type[Scheme]] = {
    "euler": Euler,
    "heun": Heun,
    "adams": Adams,
    "tamed": Tamed,
    "milstein": Milstein,
    "platen": Platen,
}
SCHEME_NAMES = ("auto", *SCHEMES)
_FEW_CHANNELS = 4  # Platen's cost grows with the Brownian motions; past this many, more steps are cheaper


def check_scheme(name: str, problem: Problem) -> None:
    if name == "milstein" and problem.check and not (problem.sde.additive or is_elementwise(problem)):
        raise ValueError(
            "scheme='milstein' needs diagonal noise in which each component's diffusion reads only that component, "
            "but this diffusion couples them. Use scheme='platen' or 'euler'."
        )


def scheme_for(name: str, problem: Problem, traits: Traits) -> type[Scheme]:
    if problem.sde.additive and name in ("auto", "platen"):
        return Heun  # which Platen's scheme reduces to
    if name != "auto":
        return SCHEMES[name]
    if traits.m <= _FEW_CHANNELS or (traits.elementwise and problem.sde.calculus == "ito"):
        return Platen
    return Euler
