"""A step that stays inside its bounds, after Andersen's quadratic-exponential scheme."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from ..._devices import product
from ..._model.linear import Linear
from .coordinates import Partition
from .dynamics import Dynamics
from .grid import Grid, Step
from .schemes import Scheme

_CELLS = 1 << 13  # the table then has the moments to about 1e-9
_MOST_SPREAD = 0.999  # a deviation of 1,000 times the mean: nearly all the mass is on the bound by then


@cache
def _table() -> np.ndarray:
    """a and b such that max(a + b z, 0)^2 has mean 1 and deviation p / (1 - p), as lines in p over each cell."""
    p = np.arange(1, _CELLS + 1) / _CELLS * _MOST_SPREAD

    def moments(c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of max(c + z, 0)^2, and its variance over its squared mean."""
        mass, density = ndtr(c), np.exp(-c * c / 2) / np.sqrt(2 * np.pi)
        mean = (1 + c * c) * mass + c * density
        return mean, ((c**4 + 6 * c * c + 3) * mass + (c**3 + 5 * c) * density) / mean**2 - 1

    low, high = np.full_like(p, -2.7), np.full_like(p, 11.0)  # of asinh(c), by bisection
    for _ in range(56):
        middle = (low + high) / 2
        wide = moments(np.sinh(middle))[1] > (p / (1 - p)) ** 2
        low, high = np.where(wide, middle, low), np.where(wide, high, middle)
    b = moments(np.sinh(low))[0] ** -0.5
    nodes = np.hstack([[[1], [0]], np.stack([np.sinh(low) * b, b])])
    slopes = np.diff(nodes) * _CELLS / _MOST_SPREAD
    return np.concatenate([nodes[:, 1:] - slopes * p, slopes])


def _phi(z: Tensor) -> Tensor:
    """(e^z - 1) / z."""
    small = z.abs() < 1e-3
    safe = z.masked_fill(small, 1)
    return (safe.expm1() / safe).where(~small, 1 + z / 2 + z * z / 6)


def _regression(free: Tensor, bounded: Tensor) -> Tensor:
    """Least squares, for rows of unit length. The ridge stands in for `pinv`, which would wait for the device."""
    gram = product(bounded, bounded.mT)
    ridge = 16 * torch.finfo(gram.dtype).eps * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return product(product(free, bounded.mT), torch.linalg.inv_ex(gram + ridge)[0])


class Bounded(Scheme):
    """For components that come close to a bound at which their noise vanishes. Two drift calls, five diffusion calls.

    The distance to the nearer bound is drawn as max(a + b z, 0)^2, with the mean and variance that the equation gives
    it: exactly so where drift and variance are linear, on both sides of the Feller condition. Away from the bound its
    skew is corrected too. The other components take the Brownian increment that this move implies, and for the rest
    of their noise the trapezoid of their variance.

    It has weak order 2 if each bounded component's noise reads only that component, and the other components' noise
    reads only bounded ones, in proportion where they are correlated. Otherwise its order is 1.
    """

    purpose = "A component comes close to a bound, so its steps are drawn from a law that stays inside."
    order, calls, copies = 2, 9.0, 2

    def __init__(self, dynamics: Dynamics, slopes: Tensor) -> None:
        super().__init__(dynamics)
        problem, coordinates = dynamics.problem, dynamics.coordinates
        assert coordinates is not None
        labels = [kind.bounded for kind in coordinates.kinds]
        self._parts, self._all = Partition(labels), all(labels)
        self._lower, self._upper = (self._parts.split(end)[True] for end in coordinates.range())
        self._slopes = self._parts.split(problem.cast(slopes).view(-1, *(1,) * problem.axes))[True]
        self._from_below = coordinates.bounded_above
        self._lines = problem.cast(torch.from_numpy(_table())).unbind()
        self._tiny = torch.finfo(problem.dtype).tiny
        self._floor, self._one = problem.x0.new_full((), self._tiny), problem.x0.new_ones(())
        self._regression = None
        if not self._all and problem.correlation_root is not None and problem.noise == "diagonal":
            rows = self._parts.split(problem.correlation_root)
            self._regression = Linear(_regression(rows[False], rows[True]), False)

    def prepared(self, grid: Grid) -> list[Step]:
        """What `move` needs of each step's length, with z that length times the drift's slope."""
        if not grid.size:
            return []
        dt = torch.stack([step.dt for step in grid.steps])
        dt = dt.view(len(dt), *(1,) * (self._slopes.ndim + 1 - dt.ndim), *dt.shape[1:])
        h, z = dt.abs().clamp(min=self._tiny**0.25), self._slopes * dt
        gain, variance_gain = _phi(torch.stack([z, 2 * z]))
        factors = torch.stack(
            torch.broadcast_tensors(h, h.rsqrt(), gain * dt, variance_gain, (-z).sigmoid(), 1 - z / 2), 1
        )
        return [step._replace(flow=each) for step, each in zip(grid.steps, factors, strict=True)]

    def _within(self, y: Tensor) -> Tensor:
        return y.clamp(self._lower, self._upper if self._from_below else None)

    def _squared_normal(self, distance: Tensor, deviation: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """A draw with mean `distance`, and its coefficient of z^2."""
        p = (deviation / (deviation + distance)).clamp(max=_MOST_SPREAD)
        cells = (p.detach() * (_CELLS / _MOST_SPREAD)).int().clamp(0, _CELLS - 1).flatten()
        a, b, a_slope, b_slope = (line.index_select(0, cells).view(p.shape) for line in self._lines)
        b = torch.addcmul(b, b_slope, p)
        return distance * torch.addcmul(a, a_slope, p).addcmul(b, z).relu().square(), distance * b * b

    def _drawn(self, mean: Tensor, variance: Tensor, skew: Tensor, z: Tensor) -> Tensor:
        """With that mean and variance, and where there is room for it, `skew` / 8 as the coefficient of z^2."""
        distance, bound, side = mean - self._lower, self._lower, None
        if self._from_below:
            above = self._upper - mean
            bound, side = bound.where(distance <= above, self._upper), 2 * (distance <= above).to(mean.dtype) - 1
            distance, skew, z = distance.minimum(above), skew * side, z * side
        drawn, own_skew = self._squared_normal(distance, variance.sqrt(), z)
        room = torch.addcdiv(self._one, variance, (distance * distance).add(variance, alpha=1 / 16), value=-2).relu()
        excess = room * own_skew.sub(skew, alpha=1 / 8)
        # What the correction adds to the variance is scaled away again.
        scale = (
            torch.addcdiv(self._one, excess * excess.sub(own_skew, alpha=2), variance, value=2).clamp(min=0.25).rsqrt()
        )
        drawn = torch.addcmul(
            distance, torch.addcmul(drawn - distance, excess, torch.addcmul(self._one, z, z, value=-1)), scale
        )
        return bound + drawn if side is None else torch.addcmul(bound, side, drawn)

    def _standardized(self, sigma: Linear, dw: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor] | None]:
        """Each component's noise over its own sigma, and the regression of the free ones on the bounded ones."""
        model, regression = self.dynamics, self._regression
        if sigma.diagonal:
            sign = sigma.tensor.detach().sign()
            signs = self._parts.split(sign)
            standard = sign * model.correlate(dw)
            if regression is None:
                return standard, None
            return standard, lambda z: signs[False] * regression.times(signs[True] * z)
        units = model.columns(sigma)
        units = units * (units.square().sum(1, True) + self._tiny).rsqrt()
        if self._all:
            return (units * dw).sum(1), None
        rows = self._parts.split(units)
        if len(rows[True]) == 1:
            matrix = Linear((rows[False] * rows[True]).sum(1, True), False)
        else:
            free, bounded = (Linear(rows[side], False).matrices(0) for side in (False, True))
            matrix = Linear.from_matrices(_regression(free, bounded), model.problem.axes)
        return (units * dw).sum(1), matrix.times

    def move(self, step: Step, y: Tensor, dw: Tensor) -> Tensor:
        model, split, join = self.dynamics, self._parts.split, self._parts.join
        h, per_root, gain, variance_gain, centre_share, undamped = step.flow
        h, per_root = h[0], per_root[0]
        drift, sigma = model.coefficients(step.t, y)
        before, drifts, first = split(y), split(drift), split(model.variances(sigma))
        mean = self._within(torch.addcmul(before[True], drifts[True], gain))
        # The variance is read on both sides of the step's centre, as far out as the paths are on average.
        centre = before[True].lerp(mean, centre_share)
        room = (centre - self._lower).minimum(self._upper - centre) if self._from_below else centre - self._lower
        reach = torch.addcmul(self._floor, first[True], h, value=0.5).sqrt().minimum(room)
        free = {} if self._all else {False: torch.addcmul(before[False], drifts[False], step.dt, value=0.5)}
        up, down = model.diffusions(step.middle, [join(free | {True: end}) for end in (centre + reach, centre - reach)])
        above, below = model.variances(up), model.variances(down)
        middle = split(torch.addcmul(self._floor, above + below, h, value=0.5))
        skew = (split(above)[True] - split(below)[True]) * h / (reach + self._tiny**0.5)
        standard, regression = self._standardized(Linear(up.tensor + down.tensor, up.diagonal), dw)
        normals = split(standard * per_root)
        moved = {True: self._within(self._drawn(mean, middle[True] * variance_gain, skew, normals[True]))}
        if not self._all:
            carried = torch.addcmul(before[False], drifts[False], step.dt)
            last = split(model.variances(model.diffusion(step.end, join(moved | {False: carried}))))[False]
            rest = normals[False]
            if regression is not None:
                implied = (moved[True] - mean) * undamped * middle[True].rsqrt()
                carried = torch.addcmul(carried, middle[False].sqrt(), regression(implied))
                rest = rest - regression(normals[True])
            moved[False] = torch.addcmul(
                carried, torch.addcmul(self._floor, first[False] + last, h, value=0.5).sqrt(), rest
            )
        return join(self._corrected(step, before, moved, drifts))

    def _corrected(
        self, step: Step, before: dict[bool, Tensor], moved: dict[bool, Tensor], drifts: dict[bool, Tensor]
    ) -> dict[bool, Tensor]:
        """The trapezoid rule, for the part of the drift that the move has not yet followed."""
        later = self._parts.split(self.dynamics.drift(step.end, self._parts.join(moved)))
        change = torch.addcmul(later[True] - drifts[True], self._slopes, before[True] - moved[True])
        alive = later[True].abs() > torch.finfo(change.dtype).eps ** 0.5 * drifts[True].abs()  # else it was absorbed
        corrected = {True: self._within(torch.addcmul(moved[True], change * alive, step.dt, value=0.5))}
        if not self._all:
            corrected[False] = torch.addcmul(moved[False], later[False] - drifts[False], step.dt, value=0.5)
        return corrected
