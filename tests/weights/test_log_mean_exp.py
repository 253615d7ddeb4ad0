"""tq.LogMeanExp around each kind of payoff."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqmcsde as tq
from tests.helpers import assert_right, f64, first, normal_cdf, ou, square

BROWNIAN = tq.SDE(lambda t, x: 0, 1.0)
JUMPING = tq.SDE(lambda t, x: 0, 0.5, jumps=tq.Jumps(1.0, lambda t, x, z: x + z / 2))
# The equation, the payoff, the horizon, and the value from 0.
PROBLEMS = {
    "terminal": (BROWNIAN, lambda x: torch.cat([x, 500 - x], -1), 1.0, [0.5, 500.5]),
    "dates": (BROWNIAN, tq.PathPayoff(lambda xs: xs.sum((-1, -2)) / 2, [0.5, 1.0]), 1.0, 2.5 / 8),
    "running": (BROWNIAN, tq.RunningCost(lambda t, x: -square(x) / 2), 1.0, -math.log(math.cosh(1)) / 2),
    "running and terminal": (
        BROWNIAN,
        tq.RunningCost(lambda t, x: 300 + first(x), lambda x: -first(x)),
        1.0,
        300 + 1 / 6,
    ),
    "maximum": (
        BROWNIAN,
        tq.RunningMax(lambda t, x: first(x), lambda top, x: top),
        1.0,
        0.5 + math.log(2 * normal_cdf(1)),
    ),
    "exit": (
        BROWNIAN,
        tq.FirstExit(lambda t, x: 1 - first(x), on_exit=lambda t, x: 2 * first(x)),
        1.0,
        math.log(1 + 2 * normal_cdf(-1) * math.expm1(2)),
    ),
    "exit time": (
        BROWNIAN,
        tq.FirstExit(lambda t, x: 1 - square(x), rate=lambda t, x: -torch.ones_like(first(x)) / 2),
        math.inf,
        -math.log(math.cosh(1)),
    ),
    "jumps": (JUMPING, first, 1.0, 0.125 + math.expm1(0.125)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_to_a_tolerance(name):
    sde, payoff, t1, truth = PROBLEMS[name]
    found = tq.expectation(sde, tq.LogMeanExp(payoff), f64([0.0]), t1, atol=5e-3, seed=0)
    assert_right(found, truth, within=0.02)
    assert ((found.interval()[1] - found.value) <= 5.5e-3).all()


@pytest.mark.parametrize("kind", [tq.MSTG, tq.Multilevel, lambda *args: tq.FixedGrid(*args, steps=16)])
def test_an_estimator_and_its_gradient(kind):
    x0 = f64([[0.0], [400.0]], requires_grad=True)
    found = kind(ou(1.0, 1.0), tq.LogMeanExp(first))(x0, 1.0, seed=0)
    assert_right(
        found, first(x0.detach()) / math.e - math.expm1(-2) / 4, within=1.0, slack=first(x0.detach()) / 2e3 + 1e-3
    )
    assert torch.allclose(torch.autograd.grad(found.value.sum(), x0)[0], f64(1 / math.e), atol=0.01)


@given(st.sampled_from([100.0, -120.0, 60.0]) | st.floats(-1e3, 1e3), st.floats(0.1, 1.5))
def test_float32_far_outside_the_range_of_exp(offset, size):
    found = tq.GaussianExpectation(tq.LogMeanExp(lambda z: offset + size * z), (), samples=1024)(seed=0)
    assert found.value.dtype == torch.float32
    assert_right(found, offset + size**2 / 2, within=0.05)


def test_a_module_follows_a_payoff_that_moves_far():
    offset = torch.zeros(())
    estimator = tq.FixedGrid(BROWNIAN, tq.LogMeanExp(lambda x: offset + first(x)), steps=1)
    for value in (0.0, 300.0, -300.0):
        offset.fill_(value)
        assert_right(estimator(0.0, 1.0, seed=0), value + 0.5, within=0.01)


def test_weights_with_no_variance_are_flagged_or_right():
    """exp(0.06 |z|^2) has a light tail, and exp(0.3 |z|^2) one of index 0.6, as a poor sampler's weights do."""
    estimator = lambda c, **more: tq.GaussianExpectation(
        tq.LogMeanExp(lambda z: c * z.square().sum(-1)), (10,), dtype=torch.float64, **more
    )
    assert_right(estimator(0.06)(seed=0), -5 * math.log(0.88), within=0.01)
    heavy = estimator(0.3, variance_reduction=False)
    for seed in range(5):
        with pytest.warns(tq.ConvergenceWarning, match="heavy tail.*index"):
            assert not heavy(seed=seed).converged


def test_what_is_refused():
    with pytest.raises(TypeError, match="LogMeanExp itself"):
        tq.LogMeanExp(tq.LogMeanExp(first))
    with pytest.raises(TypeError, match="terminal is a LogMeanExp"):
        tq.RunningCost(lambda t, x: first(x), tq.LogMeanExp(first))
    with pytest.raises(ValueError, match="takes no LogMeanExp"):
        tq.quantile(BROWNIAN, tq.LogMeanExp(first), 0.0, 1.0, 0.5)
