"""The choices behind an MSTG plan."""

from dataclasses import dataclass

from torch import Tensor

from ..._plan.plan import Setup


@dataclass(frozen=True, eq=False)
class Reference(Setup):
    """The arguments of a `Frame`."""

    basis: Tensor | None = None
    rates: Tensor | None = None
    power: Tensor | None = None
