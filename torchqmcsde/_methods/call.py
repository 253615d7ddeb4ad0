"""What every entry point does before its work: read the inputs, and agree on them with the other ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from .._model.compiled import Compiler
from .._model.problem import Problem, opened
from .._model.sde import SDE
from .._model.substitution import substituting
from .._quadrature.deadline import Deadline
from .._quadrature.evaluator import Sampling
from .._quadrature.progress import Progress
from .._quadrature.ranks import Ranks
from .options import Options


@contextmanager
def checked_call(
    label: str,
    options: Options,
    sde: SDE,
    payoff: Any,
    x0: Any,
    t0: Any,
    t1: Any,
    seed: Any,
    deadline: Deadline | None = None,
) -> Iterator[tuple[Problem, Sampling]]:
    ranks: Ranks = options.group
    compiler = Compiler(sde._identity) if options.compile and not substituting() else None
    with (
        ranks.guarded(),
        opened(sde, payoff, x0, t0, t1, options.check, compiler) as problem,
        Progress(options.progress if ranks.rank == 0 else False, label).shown() as progress,
    ):
        if ranks.size > 1:
            _check_shared(problem, options)
        if deadline is not None:
            seconds = deadline.seconds_left
            deadline = Deadline(ranks.first(lambda: seconds))  # rank 0's holds for all
            problem.call.before = deadline.check
        yield problem, options.sampling(seed, progress, deadline or Deadline())


def _check_shared(problem: Problem, options: Options) -> None:
    parts = [part for part in (problem.sde, problem.payoff) if isinstance(part, nn.Module)]
    if any(isinstance(inner, nn.parallel.DistributedDataParallel) for part in parts for inner in part.modules()):
        raise ValueError(
            "The model holds a DistributedDataParallel module, which would wait for ranks that are busy with other "
            "paths; expected the bare network. Wrap the whole estimator instead."
        )
    if problem.check:
        constants = [] if problem.constant is None else [problem.constant.tensor]
        parameters = [tensor for part in parts for tensor in part.parameters()]
        inputs = [problem.x0, *problem.given_times, *constants, *parameters]
        options.group.require_same("x0, times or parameters", inputs)
