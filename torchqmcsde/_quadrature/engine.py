"""The integrator: evaluates shares of points, and tallies their chunks."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from typing import cast

import torch
from torch import Tensor

from .._points import Block
from .chunks import Share, ShareBlock
from .dependencies import find_dependencies
from .evaluator import Evaluator, Sampling
from .integrand import Integrand
from .ranks import Ranks
from .recompute import ChunkedSum
from .tally import Tally, empty_profile, merge_profiles, profile_of, reduce_profiles

_REPLAY_SLACK = 1e-2  # of a level's size: far above any rounding, half precision included


def _by_replicate(values: Tensor, block: Block, replicates: int) -> Tensor:
    """Sum `(paths, ...)` within each replicate, into its row of `(replicates, ...)`."""
    if replicates == 1:
        return values.sum(0, True, dtype=torch.float64)
    sums = values.view(-1, block.count, *values.shape[1:]).sum(1, dtype=torch.float64)
    if len(sums) == replicates:
        return sums
    padding = (0, 0) * (sums.ndim - 1) + (block.replicates.start, replicates - block.replicates.stop)
    return torch.nn.functional.pad(sums, padding)


def _add(total: Tensor | None, term: Tensor) -> Tensor:
    return term if total is None else total + term


def _side_by_side(parts: Sequence[Tensor | None]) -> Tensor | None:
    return None if parts[0] is None else torch.cat(cast(list[Tensor], parts), -1)


class _Accumulator:
    """Turns chunks into sums for each share, and keeps on the side what carries no gradient."""

    def __init__(self, evaluator: Evaluator, profiled: bool) -> None:
        self.evaluator, self._profiled = evaluator, profiled
        self.weights: list[Tensor | None] = [None] * len(evaluator.shares)
        self.profiles: list[Tensor | None] = [None] * len(evaluator.shares)

    def _tallied(
        self, values: Tensor, weights: Tensor | None, block: Block, record: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The sums by replicate, and the profile."""
        averaged = len(values) < block.rows
        if averaged:
            weights = values.new_tensor(block.rows, dtype=torch.float64) if weights is None else weights.sum(0, True)
        values = values.double() if self._profiled or weights is not None else values
        weighted = values if weights is None else values * weights
        total = _by_replicate(
            weighted, block._replace(count=1) if averaged else block, self.evaluator.sampling.replicates
        )
        if not (record and self._profiled):
            return total, None
        return total, profile_of(values.detach(), weighted.detach(), block.rows if averaged else 1)

    def sums(self, chunk: Sequence[ShareBlock], record: bool = True) -> list[Tensor | None]:
        evaluator, replicates = self.evaluator, self.evaluator.sampling.replicates
        sums: list[Tensor | None] = [None] * len(evaluator.shares)
        with evaluator.sampling.deadline.enforced() if record else nullcontext():  # a backward pass has no deadline
            results = evaluator.read(chunk)
        for (index, block), (groups, weights) in zip(chunk, results, strict=True):
            if weights is not None:
                weights = weights.double().view(*weights.shape, *(1,) * (groups[0].ndim - weights.ndim))
            parts = [self._tallied(values, weights, block, record) for values in groups]
            total, profile = parts[0] if len(parts) == 1 else map(_side_by_side, zip(*parts, strict=True))
            sums[index] = _add(sums[index], cast(Tensor, total))
            if not record:
                continue
            if weights is not None:
                self.weights[index] = _add(self.weights[index], _by_replicate(weights, block, replicates))
            if profile is not None:
                self.profiles[index] = merge_profiles(self.profiles[index], profile)
            evaluator.sampling.progress.advance(block.rows * evaluator.sampling.ranks.size)
        return sums

    def share_with(self, ranks: Ranks, like: Tensor) -> None:
        """Combine the side records of all ranks, some of which may have met no chunk of a share."""
        axes = (len(like), *self.evaluator.noise_batch, *(1,) * len(self.evaluator.integrand.outputs))
        axes = (len(like), 1) if self.evaluator.sampling.readout else axes
        for index, share in enumerate(self.evaluator.shares):
            if share.warp.weighted or share.jitter:
                self.weights[index] = drawn = _add(self.weights[index], like.new_zeros(axes))
                ranks.reduce([drawn])
            if self._profiled:
                self.profiles[index] = profile = merge_profiles(self.profiles[index], empty_profile(like[0]))
                reduce_profiles(profile, ranks)


def _read_tensors(integrand: Integrand, levels: Sequence[int], sampling: Sampling, watched: bool) -> list[Tensor]:
    """What two paths of each level read that has a gradient. Unless `watched`, any of their values that has one."""
    shares = [Share(level, 2, 0) for level in levels]
    evaluator = Evaluator(integrand, shares, replace(sampling, replicates=1, chunk_size=2 * len(shares), ranks=Ranks()))
    values = lambda: [value for chunk in evaluator.chunks() for value, _ in evaluator.evaluate(chunk)]
    found: list[Tensor] = []
    with integrand.checkpoint()(), integrand.eagerly():
        sampling.agreed(lambda: found.extend(find_dependencies(values) if watched else values()))
    return [tensor for tensor in found if tensor.requires_grad]


def _dependencies(integrand: Integrand, shares: Sequence[Share], sampling: Sampling) -> list[Tensor]:
    """The integrand remembers them for the call's later rounds."""
    known = integrand.dependencies
    trained = any(tensor.requires_grad for tensor in integrand.parameters())
    if not known and not trained and not _read_tensors(integrand, [0], sampling, watched=False):
        known[0] = []
    if new := sorted({share.level for share in shares} - known.keys()):
        # If level 0 has no gradient, nothing has, and the dearer ones need not be watched.
        found = _read_tensors(integrand, new, sampling, watched=True) if any(known.values()) or not known else []
        known |= dict.fromkeys(new, found)
    tensors = [tensor for share in shares for tensor in known[share.level]]
    # Two paths may take no branch that uses some parameter, so all the registered ones count.
    tensors += [tensor for tensor in integrand.parameters() if tensor.requires_grad]
    return list({id(tensor): tensor for tensor in tensors}.values())


def _check_replay(first: Sequence[Tensor | None], again: Sequence[Tensor | None]) -> None:
    pairs = [(old, new) for old, new in zip(first, again, strict=True) if old is not None and new is not None]
    size = max(old.abs().max() for old, _ in pairs)
    if any((old - new).abs().max() > _REPLAY_SLACK * size + 1e-6 for old, new in pairs):
        raise RuntimeError(
            "The backward pass recomputes the paths, and got other values than the forward pass did: something that "
            "the drift, diffusion or payoff reads has changed in between, such as a loop variable in a lambda or "
            "a module's train/eval mode. Call backward first, or bind the value, as in `lambda x, k=k: ...`."
        )


def _chunked(accumulator: _Accumulator) -> Sequence[Tensor]:
    evaluator = accumulator.evaluator
    integrand, sampling = evaluator.integrand, evaluator.sampling
    inputs = _dependencies(integrand, evaluator.shares, sampling) if torch.is_grad_enabled() else []
    first_pass: list[Tensor | None] = []
    halvings = sampling.chunk_limit.halvings

    def terms(again: bool) -> Iterator[list[Tensor | None]]:
        last: list[Tensor | None] = []  # of level 0, which any change of the model reaches
        for chunk in sampling.ranks.mine(evaluator.chunks(graphed=bool(inputs))):
            sums = accumulator.sums(chunk, record=not again)
            last = [None if total is None else total.detach() for total in sums]
            yield sums
            del sums
        if not again:
            first_pass.extend(last)
        elif last and sampling.check and integrand.device.type != "meta" and halvings == sampling.chunk_limit.halvings:
            _check_replay(first_pass, last)

    shape = (sampling.replicates, *evaluator.shape)
    like = torch.empty(shape, dtype=torch.float64, device=integrand.device)
    totals = ChunkedSum(terms, [like] * len(evaluator.shares), inputs, integrand.checkpoint(), sampling)()
    if sampling.ranks.size > 1:
        accumulator.share_with(sampling.ranks, like)
    return totals


def integrate(
    integrand: Integrand, shares: Sequence[Share], sampling: Sampling, *, profiled: bool = True
) -> list[Tally]:
    """One tally for each share. A single chunk keeps its graph; more are recomputed in the backward pass."""
    evaluator = Evaluator(integrand, shares, sampling)
    sampling.progress.expect(sampling.replicates * sum(share.count for share in shares))

    def attempt() -> list[Tally]:
        accumulator = _Accumulator(evaluator, profiled)
        first, *more = islice(evaluator.chunks(graphed=torch.is_grad_enabled()), 2)
        sums: Sequence[Tensor | None] = (
            _chunked(accumulator) if more or sampling.ranks.size > 1 else accumulator.sums(first)
        )
        rows = zip(shares, sums, accumulator.weights, accumulator.profiles, strict=True)
        own = math.prod((*integrand.batch, *integrand.outputs)) if sampling.readout else None
        return [Tally(share.count, cast(Tensor, total), w, p, share.warp.partial, own) for share, total, w, p in rows]

    return sampling.chunk_limit.retry(attempt)
