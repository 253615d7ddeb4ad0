"""What to tell the user when a run ends short of its tolerance."""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from .._support.warning import warn
from .estimate import Estimate
from .summary import Summary


class Shortfall(Enum):
    """What a run lacked, to meet its goal."""

    PRECISION = auto()
    SECONDS = auto()
    WORK = auto()
    LEVELS = auto()


def no_value(like: Tensor, replicates: int) -> Estimate:
    warn("Time ran out before the first paths were finished, so there is no value: it is NaN. Raise max_seconds.")
    nothing = torch.full_like(like, math.nan)
    return Estimate(nothing, nothing.clone(), nothing.clone(), "Multilevel", 0, replicates, (), False)


def explain_shortfall(shortfall: Shortfall, summary: Summary, errors: Tensor, tolerances: Tensor, obstacle: str) -> str:
    """For the output that is furthest from its tolerance."""
    errors, tolerances = (each.flatten() for each in torch.broadcast_tensors(errors, tolerances))
    worst = (errors / tolerances).nan_to_num(0).argmax()
    error, tolerance = errors[worst].item(), tolerances[worst].item()
    more = min(1e12, error / tolerance if tolerance else math.inf) ** 1.5
    needed = f"About {max(2, more):.2g} times the work would be needed: raise" if math.isfinite(error) else "Raise"
    remedy = {
        Shortfall.PRECISION: f"That is beneath what the method can resolve in {summary.dtype}. "
        + ("Pass x0 in float64, or loosen" if summary.dtype == torch.float32 else "Loosen"),
        Shortfall.SECONDS: f"Time ran out. {needed} max_seconds, or loosen",
        Shortfall.WORK: f"The budget ran out. {needed} max_evaluations, or loosen",
        Shortfall.LEVELS: "The bias is still too large at the deepest level. Declare any bounds with lower= and "
        "upper=, smooth the coefficients, or loosen",
    }[shortfall]
    found = f"The error may be {error:.2g}, and the tolerance is {tolerance:.2g}."
    return f"{found} {remedy} the tolerance. {obstacle}".strip()
