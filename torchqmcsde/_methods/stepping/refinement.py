"""Levels on ever finer grids, which know their bias."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._check.host import on_host
from ..._check.rough_paths import rough_states
from ..._check.rounding import resolution
from ..._check.structure import structure_of
from ..._engine.chunks import Allocation
from ..._engine.evaluator import Evaluator, Sampling
from ..._engine.running_sums import RunningSums
from ..._judge.summary import Diagnostic, Summary
from ..._model.linear import with_outputs
from ..._plan.pilot import PILOT_SEED
from .extrapolation import REACH, BiasModel, Means, bias_models, unseen_error
from .levels import GridLevels

_FINEST_STEPS = 1 << 14  # of a grid that the library chooses by itself
_RARE_STEPS = 16  # a rare event needs a shift that can vary in time, and magnifies the bias
_DEAR_STEPS = 256  # on the coarsest grid, from which a warning names them as the cause
_TRIAL_PATHS, _TRIAL_STEPS = 32, 32  # enough to see a bound that one path in ten reaches
_ALONE = "Multilevel ran one grid alone, which says nothing of its bias. Raise levels, or pass None."
_GROWING = (
    "The corrections between grids do not shrink, so the discretization bias is unknown. Use more levels, declare any "
    "bounds with lower= and upper=, or check that the coefficients are continuous."
)


class Estimates(NamedTuple):
    """As weights on the levels: the mean on each grid, and its change from the grid before."""

    grids: Sequence[Tensor]
    corrections: Sequence[Tensor]


class _Option(NamedTuple):
    total: Tensor
    bias: Tensor
    evident: Tensor
    weights: Tensor


def _better(first: _Option, second: _Option) -> _Option:
    wins = second.total < first.total
    numbers = (new.where(wins, old) for new, old in zip(second[:3], first[:3], strict=True))
    return _Option(*numbers, second.weights.where(wins[..., None], first.weights))  # type: ignore[call-arg]


class RefinedGrids(GridLevels):
    _latest: Summary | None = None

    @cached_property
    def finest_grid(self) -> int:
        return max(3, (_FINEST_STEPS // max(1, self.hierarchy.steps(0))).bit_length() - 1)

    @abstractmethod
    def _estimates(self, means: Means) -> Estimates: ...

    def _choices(self, finest: int) -> list[tuple[int, int]]:
        """The grids that the value may come from, each with the grid up to which corrections bound its bias."""
        return [(finest, finest)]

    def _bias_models(self, means: Means, corrections: Sequence[Tensor]) -> list[BiasModel]:
        # Striding grids converge to the grid of the dates, and no further.
        regular = sum(not self.hierarchy.strides(grid) for grid in range(len(corrections)))
        return bias_models(means, corrections, self.hierarchy.scheme.order, regular, self._clamped)

    @cached_property
    def _clamped(self) -> bool:
        """Whether a named scheme steps across a bound, and is held there by a clamp."""
        problem = self.problem
        if self._arguments[1] == "auto" or problem.bounds is None or problem.sde.reflect or not problem.check:
            return False
        with problem.dry_run():
            bounds = (problem := on_host(problem)).bounds
            assert bounds is not None
            states = rough_states(problem, _TRIAL_PATHS, _TRIAL_STEPS)
            return any(bounds.crossed(x).any() for _, x in states)

    def _unseen(self, sums: Sequence[RunningSums]) -> list[Tensor]:
        coupled = [self.grid_of(level)[1] for level in range(len(sums))]
        largest_change = differences = torch.stack(
            [level_sums.largest_change for level_sums, each in zip(sums, coupled, strict=True) if not each]
        ).amax(0)
        if self.problem.check and any(((level_sums.span == 0) & (largest_change > 0)).any() for level_sums in sums[1:]):
            differences = largest_change * ~(self._exact if sums[0].own is None else self._exact.all())
        return [
            unseen_error(level_sums, differences if each else largest_change)
            for level_sums, each in zip(sums, coupled, strict=True)
        ]

    def summarize(self, sums: Sequence[RunningSums], error: Tensor | None = None) -> Summary:
        """A round asks several times."""
        if self._latest is None or list(map(id, self._latest.sums)) != list(map(id, sums)):
            self._latest = self._summary(tuple(sums))
        return self._latest

    def _summary(self, sums: Sequence[RunningSums]) -> Summary:
        """Each output takes the extrapolation that leaves it the least error, or none at all."""
        if len(sums) < 2:
            unknown = torch.full_like(sums[0].mean, math.inf)
            return Summary(sums, self.dtype, None, unknown, unknown, [Diagnostic(unknown > 0, lambda: _ALONE)])
        means = Means.of(sums, unseen := self._unseen(sums))
        grids, corrections = self._estimates(means)
        choices, options = self._choices(len(corrections)), []
        read = {last: self._bias_models(means, corrections[:last]) for last in {last for _, last in choices}}
        for grid, last in choices:
            for bias_model, own in zip(read[last], read[grid], strict=False):
                weights, fall = (
                    grids[grid] + bias_model.lift(grid - last) * corrections[last - 1],
                    bias_model.fall ** (grid - last),
                )
                # Coarser grids may stand in for the grid's own corrections only while those do not speak against it.
                bias, evident = bias_model.bias / fall, own.evident
                bias = bias.maximum(evident) if last < grid else bias
                total = (REACH * means.variance(weights).sqrt() + bias).where(bias_model.valid, math.inf)
                options.append(_Option(total, bias, evident, weights.expand_as(means.values)))
        best = reduce(_better, options)
        bias = best.bias
        if self.setup.neglected:
            bias = bias + self._neglected(sums)
        summary = Summary(sums, self.dtype, best.weights.unbind(-1), bias, best.evident, unseen=unseen)
        summary.resolution = resolution(self.problem, self.hierarchy.steps(len(corrections)))
        if len(corrections) > 1:
            before, final = map(means.measured, corrections[-2:])
            matters = final.least > summary.stderr.nan_to_num(0) + 8 * summary.rounding
            growing = (1.15 * final.least > before.most) & matters
            if sums[0].own is not None:  # among a network's weights, some corrections pass through 0 by chance
                growing = growing & (4 * growing.sum() > (final.most > 0).sum())
            summary.diagnostics.append(Diagnostic(growing, lambda: _GROWING))
        return self._with_warnings(summary, max(0, len(corrections) - 1))

    def _neglected(self, sums: Sequence[RunningSums]) -> Tensor:
        return self.setup.neglected * (sums[0].mean.abs() + sums[0].spread)

    @cached_property
    def _exact(self) -> Tensor:
        """For each batch item, whether two grids take the same noise, even a large one, to the same state."""
        # Jumps and walls depend on more than the states that the grids share. Samples prove nothing of a curved drift.
        problem = self.problem
        if problem.jumps or problem.parts.continuous or not structure_of(problem).coefficients.affine:
            return with_outputs(torch.zeros(self.batch, dtype=torch.bool, device="cpu"), len(self.outputs))
        evaluator = Evaluator(self, [Allocation(1, 64, 0)], Sampling(PILOT_SEED, 1))
        agree = torch.ones(self.batch, dtype=torch.bool, device=self.device)
        with self.problem.dry_run(), self.problem.call.in_pieces():
            for (part,) in evaluator.chunks():
                draw, _ = evaluator.draw(part)
                draw.head[:, ::2] *= 2
                fine, coarse = (each.carry.y[:, : part.block.rows] for each in self.finished(draw))
                rounding = 64 * torch.finfo(self.dtype).eps ** 0.9 * fine.abs().amax(1, keepdim=True)
                agree &= ((fine - coarse).abs() <= rounding).all(0).all(0)
        return with_outputs(agree.cpu(), len(self.outputs))

    def diverges(self, sums: Sequence[RunningSums]) -> bool:
        return not all(level_sums.mean.isfinite().all() for level_sums in sums)

    def obstacle(self) -> str:
        if (steps := self.hierarchy.steps(0)) < _DEAR_STEPS or not self.setup.rates:
            return ""
        rate = max(abs(complex(*rate)) for _, *rate in self.setup.rates)
        return f"The drift is stiff or oscillates, at a rate of {rate:.2g}, so the coarsest grid has {steps:,} steps."

    def for_rare_events(self, sums: Sequence[RunningSums] | None) -> GridLevels | None:
        """A mixture found on a grid that has the event badly wrong would not suit the finer ones."""
        if super().for_rare_events(None) is None or not self.setup.mesh or self._exact.all():
            return super().for_rare_events(sums)
        if sums is None:
            missing = math.ceil(math.log2(_RARE_STEPS / self.hierarchy.steps(0)))
        else:
            finest = sum(
                level_sums.mean for level, level_sums in enumerate(sums) if not level or self.grid_of(level)[1]
            )
            factor = (finest / sums[0].mean).flatten()[: sums[0].own].log2().abs().nan_to_num(0, 2).max().item()
            if not (missing := min(2, math.floor(factor / 1.5))) or self.finest_grid <= 3 + missing:
                return None
        return self.with_setup(doublings=self.setup.doublings + missing) if missing > 0 else self


class TelescopedGrids(RefinedGrids):
    """Level 0 is the payoff on grid 0, and level l its change from grid l - 1 to grid l on the same noise."""

    shallowest = 3  # three corrections: two to show an order, and one to check it

    @property
    def deepest(self) -> int:  # type: ignore[override]
        return self.finest_grid

    def grid_of(self, level: int) -> tuple[int, bool]:
        return level, level > 0

    def _estimates(self, means: Means) -> Estimates:
        levels = means.levels
        return Estimates(torch.ones_like(levels).tril().unbind(), levels[1:].unbind())

    def _bias_models(self, means: Means, corrections: Sequence[Tensor]) -> list[BiasModel]:
        """A user who asks for fewer than three corrections gets their plain sum."""
        return super()._bias_models(means, corrections)[: None if len(corrections) > 2 else 1]

    def wants_more(self, sums: Sequence[RunningSums], error: Tensor) -> bool:
        return not self.setup.warning and super().wants_more(sums, error)
