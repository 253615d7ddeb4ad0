"""Derivatives to a tolerance."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast, overload

import torch
from torch import Tensor

from .._check.data import Inputs
from .._check.discontinuities import find_discontinuities, tensors_read
from .._check.noise import differentiated
from .._check.problem import Problem
from .._check.request import Request
from .._choose.choice import Choice
from .._choose.design import unplanned_setup
from .._derivatives.differences import Differences
from .._derivatives.likelihood import LikelihoodRatios
from .._derivatives.pathwise import AcrossSteps, Backward, EachPath, NotFinite
from .._derivatives.readout import Derivatives, Inapplicable
from .._derivatives.rule import DEFAULT_RTOL, DerivativeTolerance
from .._devices import moved
from .._engine.deadline import OutOfTime
from .._engine.dependencies import NoSecondDerivative, comes_from
from .._engine.evaluator import Sampling
from .._judge.diagnostics import constant_payoff, sparse_payoff
from .._judge.estimate import Estimate, LevelRow
from .._judge.shortfall import no_value
from .._judge.summary import Diagnostic, Summary
from .._methods.method import Method
from .._methods.stepping.levels import GridLevels
from .._model.sde import SDE
from .._support import arguments
from .to_tolerance import checked, concluded, offered
from .transforms import one_operation

_EACH_PATH, _DIFFERENCES = 4, 8  # entries, up to which these beat one backward pass for each replicate
_WIDTHS = 6  # that are tried
# The error of a difference, in changes from five points to seven. A coefficient that jumps leaves the mean only once
# differentiable, and the error is then 4.5 such changes.
_CAUTION, _ROUGH_CAUTION = 2.0, 8.0
_ROUGH = (
    "The mean is not smooth enough in wrt for this derivative: its differences do not settle as their steps shrink. "
    "Move away from the kink, or loosen the tolerance."
)


def _tensors(wrt: Any) -> list[Tensor]:
    tensors = list(wrt) if isinstance(wrt, Iterable) and not isinstance(wrt, Tensor | str) else [wrt]
    if not tensors or not all(
        isinstance(each, Tensor) and each.is_floating_point() and each.numel() for each in tensors
    ):
        raise TypeError(f"wrt is {wrt!r}; expected a real tensor that requires grad, or a list of them.")
    if not all(each.requires_grad for each in tensors):
        raise ValueError(
            "wrt holds a tensor that does not require grad; expected one that does. Call .requires_grad_() on it "
            "before building anything from it."
        )
    return tensors


def _check_read(problem: Problem, wrt: Sequence[Tensor]) -> None:
    read = tensors_read(problem)
    used = [comes_from(read, each) for each in wrt]
    for index, each in enumerate(wrt):  # a network may have weights that it seldom uses
        if not used[index] and not (isinstance(each, torch.nn.Parameter) and any(used)):
            raise ValueError(
                f"Nothing reads tensor {index} of wrt, of shape {tuple(each.shape)}; expected x0, a time, or a tensor "
                "that the functions use. Pass the very tensor, and not a copy, a slice or a number made from it."
            )


def _atol(request: Request, wrt: Sequence[Tensor], listed: bool) -> Tensor | None:
    given = request.atol
    each = given if listed and isinstance(given, list | tuple) and len(given) == len(wrt) else [given] * len(wrt)
    parts = [request.absolute(atol, tuple(tensor.shape)) for atol, tensor in zip(each, wrt, strict=True)]
    found = [part.expand(tensor.shape).flatten() for part, tensor in zip(parts, wrt, strict=True) if part is not None]
    return torch.cat(found) if len(found) == len(wrt) else None


def _readouts(
    problem: Problem, wrt: Sequence[Tensor], order: int, coarsest: Callable[[], GridLevels]
) -> Iterator[Derivatives]:
    """The best way first. Each later one is for when autograd has failed."""
    found, entries = find_discontinuities(problem), sum(each.numel() for each in wrt)
    # The slope of a path's chance to stay inside is rough, and a difference averages it.
    exits = problem.parts.exits and entries <= _EACH_PATH
    unseen = any(
        isinstance(each.rate, Tensor) and each.rate.requires_grad and not each.rate.all() for each in problem.jumps
    )
    if order == 1 and not (found or exits or unseen):
        if entries <= _EACH_PATH:
            yield EachPath(problem, wrt)
        yield Backward(problem, wrt)
    elif (
        order == 1 and found and entries > _DIFFERENCES and AcrossSteps.serves(found) and not _along_batch(problem, wrt)
    ):
        yield AcrossSteps(problem, wrt, found)
    with problem.dry_run():
        levels = coarsest()
    if order == 1 and LikelihoodRatios.serves(levels, wrt):
        with suppress(Inapplicable):
            yield LikelihoodRatios(levels, wrt)
    with problem.dry_run():
        rough = any(name in found and not found[name].left_torch for name in ("drift", "diffusion", "running cost"))
        differences = Differences(levels, wrt, order, _ROUGH_CAUTION if rough else _CAUTION)
    yield differences


def _along_batch(problem: Problem, wrt: Sequence[Tensor]) -> bool:
    """Whether there are only a few entries for each batch item."""
    axes = len(problem.batch)
    return sum(each.shape[axes if each.shape[:axes] == problem.batch else 0 :].numel() for each in wrt) <= _DIFFERENCES


def _unsure(readout: Derivatives, shape: tuple[int, ...], summary: Summary, tolerance: Tensor) -> list[Diagnostic]:
    payoff, entries = summary.part(readout.payoff, shape), summary.part(readout.entries, (-1,))
    sparse = sparse_payoff(payoff, 0.0) if readout.averaged else sparse_payoff(entries, tolerance[readout.entries])
    return [constant_payoff(readout.problem, payoff), *sparse]


def _solved(request: Request, methods: Sequence[Method[Any]], sampling: Sampling, atol: Tensor | None) -> Estimate:
    """Of all entries, flattened."""
    problem, readout = methods[0].problem, cast(Derivatives, sampling.readout)
    unsure = partial(_unsure, readout, (*problem.batch, *problem.traits.outputs))
    work = request.work(problem) / readout.cost
    with torch.no_grad():
        rule = DerivativeTolerance(sampling, atol, request.rtol, request.confidence, work, unsure)
        outcome = Choice(problem, methods[-1:] if readout.averaged or readout.takes_all_noise else methods, rule).run()
        for _ in range(_WIDTHS):
            if outcome.decision.shortfall or (factors := rule.narrowing(outcome.decision.summary, sure=False)) is None:
                break
            readout.narrow(factors)
            with suppress(OutOfTime):
                outcome = Choice(problem, [outcome.method], rule).run()
        summary = outcome.decision.summary
        if rule.narrowing(summary, sure=outcome.decision.shortfall is not None) is not None:
            summary.diagnostics.append(Diagnostic(summary.finite, lambda: _ROUGH))
        whole = concluded(outcome, readout.name, judge=partial(rule.figures, summary))
    assert whole.bias is not None
    found = _cut(whole, readout.entries, (-1,))
    return replace(found, bias=whole.bias[readout.entries] + problem.cast(rule.width_error(summary)))


def _cut(estimate: Estimate, entries: slice, shape: Sequence[int], like: Tensor | None = None) -> Estimate:
    def cut(tensor: Any) -> Any:
        part = tensor[entries].reshape(shape)
        return part if like is None else moved(part, like.device, like.dtype)

    rows = tuple(LevelRow(row.level, row.paths, cut(row.mean), cut(row.stderr)) for row in estimate.levels)
    each = estimate.replicate_values
    replicates = None if each is None else each[:, entries].reshape(len(each), *shape)
    replicates = replicates if replicates is None or like is None else replicates.to(like.device)
    value, stderr, bias = map(cut, (estimate.value, estimate.stderr, estimate.bias))
    return replace(estimate, value=value, stderr=stderr, bias=bias, levels=rows, replicate_values=replicates)


def _estimate(
    request: Request, problem: Problem, sampling: Sampling, wrt: Sequence[Tensor], order: int, atol: Tensor | None
) -> Estimate:
    # Fast noise that a value may neglect can be most of a derivative.
    methods = offered(request, problem, sampling, (request.rtol or DEFAULT_RTOL) / 10, differentiated(problem, wrt))

    def coarsest() -> GridLevels:
        if request.method == "mstg":
            return GridLevels(problem, "auto", 16, unplanned_setup(problem, "auto", False))
        return GridLevels(problem, request.scheme, 1, sampling.agreed(methods[-1].setup))

    readouts, failure = _readouts(problem, wrt, order, coarsest), None
    while True:
        try:
            with sampling.deadline.enforced():
                readout = next(readouts)
        except ValueError as error:
            raise (failure or error) from None
        try:
            return _solved(request, methods, replace(sampling, readout=readout), atol)
        except Inapplicable:
            continue
        except (NoSecondDerivative, NotFinite) as error:
            if isinstance(readout, Differences):
                raise
            failure = error


@overload
def gradient(sde: SDE, payoff: Any, x0: Any, t1: Any, wrt: Tensor, *, order: int = 1, **keywords: Any) -> Estimate: ...
@overload
def gradient(
    sde: SDE, payoff: Any, x0: Any, t1: Any, wrt: Iterable[Tensor], *, order: int = 1, **keywords: Any
) -> list[Estimate]: ...
@one_operation
def gradient(
    sde: SDE, payoff: Any, x0: Any, t1: Any, wrt: Any, *, order: int = 1, **keywords: Any
) -> Estimate | list[Estimate]:
    """The derivative of the summed expectation, to within `atol + rtol * abs(value)` for every entry.

    Sampling error and bias both count. It is right for payoffs and drifts that jump, which autograd is not.

    Args:
        wrt: A tensor that requires grad: `x0`, a time, or one that the functions read. A list gives a list.
        order: 1, or 2 for the Hessian's diagonal.
        sde, payoff, x0, t1, keywords: As for `tq.expectation`. The default is `rtol=0.01`. With no `atol`, an entry of
            a tensor with more than 16 counts as at least their root mean square. `atol` may be a list like `wrt`.

    Example:
        >>> import torch, torchqmcsde as tq
        >>> x0 = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        >>> delta = tq.gradient(tq.SDE(lambda t, x: 0, 1.0), lambda x: x[..., 0] > 0, x0, 1.0, x0, seed=0)
        >>> round(float(delta), 1)  # the normal density at 0
        0.4
    """
    request, tensors, listed = Request.read(keywords), _tensors(wrt), not isinstance(wrt, Tensor)
    order, sizes = arguments.count("order", order, 1, 2), [each.numel() for each in tensors]
    inputs = Inputs(sde, payoff, x0, request.t0, t1)
    with torch.inference_mode(False), torch.enable_grad(), checked(request, "gradient", inputs) as (problem, sampling):
        _check_read(problem, tensors)
        atol = _atol(request, tensors, listed)
        try:
            whole = _estimate(request, problem, sampling, tensors, order, atol)
        except OutOfTime:
            whole = no_value(problem.x0.new_empty(sum(sizes)), request.replicates)
    ends = torch.tensor(sizes, device="cpu").cumsum(0).tolist()
    found = [
        _cut(whole, slice(end - each.numel(), end), each.shape, each) for end, each in zip(ends, tensors, strict=True)
    ]
    return found if listed else found[0]
