"""Gradients against differences, for schemes, payoffs and parameters in random combination."""

import os
from typing import NamedTuple

import pytest
import torch
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import torchqmcsde as tq
from tests.helpers import SIGMAS, f64
from tests.random_models import numbers

EXAMPLES = int(os.environ.get("GENERATED_MODELS", 4))
pytestmark = pytest.mark.filterwarnings("ignore::torchqmcsde.ConvergenceWarning")

# Each takes the pull, the level and the noise.
EQUATIONS = {
    "additive": lambda k, m, s: tq.SDE(lambda t, x: k * (m * t.cos() - x.sin()), s),
    "geometric": lambda k, m, s: tq.SDE(lambda t, x: k * x * (m - x), lambda t, x: s * x, lower=0.0),
    "root": lambda k, m, s: tq.SDE(lambda t, x: k * (m / 8 - x), lambda t, x: 2 * s * x.sqrt(), lower=0.0),
    "curved root": lambda k, m, s: tq.SDE(lambda t, x: m / 8 - k * x**2, lambda t, x: 2 * s * x.sqrt(), lower=0.0),
    "interval": lambda k, m, s: tq.SDE(
        lambda t, x: k * (m / 2 - x) / 4, lambda t, x: 2 * s * (x * (1 - x)).sqrt(), lower=0.0, upper=1.0
    ),
    "correlated": lambda k, m, s: tq.SDE(
        lambda t, x: -k * x, lambda t, x: s * (1 + x.flip(-1) ** 2).sqrt(), correlation=[[1, m / 2], [m / 2, 1]]
    ),
    "stratonovich": lambda k, m, s: tq.SDE(lambda t, x: m - k * x, lambda t, x: s * x.cos(), calculus="stratonovich"),
    "reflected": lambda k, m, s: tq.SDE(lambda t, x: -k * (x + m), s, lower=0.0, reflect=True),
    "stiff": lambda k, m, s: tq.SDE(lambda t, x: f64([1, 3]) * k * (m - x.flip(-1) / 4 - x), s),
    "kicked": lambda k, m, s: tq.SDE(
        lambda t, x: -k * x,
        s,
        jumps=[tq.Jumps(1.0, lambda t, x, z: x + m * z / 3), tq.Impulse([0.37], lambda t, x: m * x)],
    ),
}
PAYOFFS = {
    "terminal": lambda b: lambda x: (x.sum(-1) - b).relu() + x[..., 0].cos(),
    "cost": lambda b: tq.RunningCost(lambda t, x: (b * x.sum(-1)).sin(), lambda x: x[..., 0].tanh()),
    "dates": lambda b: tq.PathPayoff(lambda xs: (xs.mean((-1, -2)) - b).abs(), [0.21, 0.43, 0.5]),
    "maximum": lambda b: tq.RunningMax(lambda t, x: x[..., 0], lambda top, x: (top - b).tanh()),
    "exit": lambda b: tq.FirstExit(
        lambda t, x: 0.4 + b - x[..., 0], terminal=lambda x: x[..., 0].cos(), on_exit=lambda t, x: t[..., 0]
    ),
}
NAMES = ("pull", "level", "noise", "strike", "x0", "t1")


class Case(NamedTuple):
    equation: str
    payoff: str
    values: tuple

    def arguments(self, values):
        pull, level, noise, strike, x0, t1 = values
        start = torch.stack([x0, x0 / 2]) if self.equation in ("correlated", "stiff") else x0[None]
        return EQUATIONS[self.equation](pull, level, noise), PAYOFFS[self.payoff](strike), start, t1


VALUES = st.tuples(
    numbers(0.5, 2), numbers(0.5, 1.5), numbers(0.3, 0.6), numbers(0.3, 0.5), numbers(0.1, 0.5), numbers(0.613, 1.1)
)
CASES = st.builds(Case, st.sampled_from(list(EQUATIONS)), st.sampled_from(list(PAYOFFS)), VALUES)
SCHEMES = st.sampled_from(["auto", "auto", "auto", "euler", "heun", "adams", "tamed", "milstein", "platen"])


def on_one_seed(estimator, case, values):
    estimator.sde, estimator.payoff, x0, t1 = case.arguments(values)
    return estimator(x0, t1, seed=0).value


@settings(max_examples=3 * EXAMPLES, phases=[Phase.generate])
@given(CASES, SCHEMES, st.sampled_from([None, True, False]))
def test_backward_agrees_with_a_difference_on_the_same_seed(case, scheme, compile):
    """A clamp has no finite slope at a root's zero, so those equations take the step that is made for them."""
    scheme = "auto" if case.equation in ("root", "curved root", "interval") else scheme
    values = f64(case.values, requires_grad=True)
    options = {"steps": 8, "scheme": scheme, "samples": 512, "replicates": 1, "compile": compile}
    estimator = tq.FixedGrid(*case.arguments(values)[:2], **options)
    try:
        with torch.no_grad():
            on_one_seed(estimator, case, values)  # a pilot without second derivatives is quicker
        (slopes,) = torch.autograd.grad(on_one_seed(estimator, case, values), values)
    except ValueError as error:
        assume("scheme" not in str(error))
        raise
    with torch.no_grad():
        for name, slope, step in zip(NAMES, slopes, 1e-7 * torch.eye(6).double(), strict=True):
            if (case.equation, name) == ("kicked", "t1"):  # a likelihood ratio stands for the jumps that it adds
                continue
            up, down = (on_one_seed(estimator, case, values + side * step) for side in (1, -1))
            assert slope.item() == pytest.approx((up - down).item() / 2e-7, rel=0.01, abs=2e-3), name
            assert abs(slope) < 20, name


@settings(max_examples=EXAMPLES, phases=[Phase.generate])
@given(CASES, st.integers(0, 5))
def test_a_gradient_agrees_with_differences_of_the_value(case, which):
    values = [f64(each, requires_grad=index == which) for index, each in enumerate(case.values)]
    found = tq.gradient(*case.arguments(values), values[which], atol=0.03, seed=0, max_seconds=20)
    assume(found.converged)
    step, ends = case.values[which] / 8, []
    for side in (1, -1):
        moved = [each.detach() + side * step * (index == which) for index, each in enumerate(values)]
        ends.append(tq.expectation(*case.arguments(moved), atol=0.05 * step, seed=1, max_seconds=20))
    assume(all(each.converged for each in ends))
    bar = SIGMAS * found.stderr + found.bias + sum(3 * each.stderr + each.bias for each in ends) / (2 * step)
    assert abs(found.value - (ends[0].value - ends[1].value) / (2 * step)) <= bar + 0.02 * (1 + found.value.abs())
