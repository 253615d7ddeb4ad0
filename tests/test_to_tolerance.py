"""`to_tolerance` on the estimators of a single level."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchqmcsde as tq
from tests.helpers import assert_right, f64, first, normal_cdf, ou, square


def half_width(estimate):
    return estimate.interval()[1] - estimate.value.detach()


@settings(max_examples=10)
@given(st.integers(1, 40), st.floats(-4, -2), st.sampled_from([1, 8, 16]))
def test_a_function_of_noise(d, power, replicates):
    estimator = tq.GaussianExpectation(lambda z, scale: (scale * z.sum(-1)).exp(), d, replicates=replicates)
    found = estimator.to_tolerance(f64(0.5 / d**0.5), rtol=10**power, seed=0)
    assert_right(found, math.exp(0.125), within=4 * 10**power)
    assert half_width(found) <= 10**power * found.value and found.bias is None


@pytest.mark.parametrize("points", ["sobol", "iid"])
def test_the_grid_stays_as_it_was_given(points):
    x0 = f64([[1.0], [2.0]], requires_grad=True)
    estimator = tq.EulerMaruyama(ou(1.0, 1.0), square, steps=2, points=points)
    found = estimator.to_tolerance(x0, 1.5, t0=0.5, atol=f64([5e-3, 2e-2]), seed=0)
    assert_right(found, first(x0.detach()) ** 2 / 16 + 0.625, within=0.06)
    assert (half_width(found) <= f64([5e-3, 2e-2])).all() and found.method == "EulerMaruyama"
    assert torch.allclose(torch.autograd.grad(found.value.sum(), x0)[0], x0 / 8, atol=5e-3)


def test_a_rare_event_beside_a_common_one():
    estimator = tq.GaussianExpectation(lambda z: z.sum(-1, True) > f64([0.0, 8.0]), 4, dtype=torch.float64)
    assert_right(estimator.to_tolerance(rtol=0.02, seed=0), [0.5, normal_cdf(-4)], within=f64([0.04, 3e-6]))


def test_a_rare_event_that_a_plain_call_would_see():
    estimator = tq.GaussianExpectation(lambda z: 1 + z[:, 0] / 100 + 30 * (z.sum(1) > 6.6), 4, dtype=torch.float64)
    for seed in range(3):
        assert_right(estimator.to_tolerance(rtol=3e-3, seed=seed), 1 + 30 * normal_cdf(-3.3), within=0.012)


def test_a_logarithm():
    estimator = tq.GaussianExpectation(tq.LogMeanExp(lambda z: 300 + z.sum(-1)), 2, dtype=torch.float64)
    assert_right(estimator.to_tolerance(atol=1e-4, seed=0), 301.0, within=4e-4)


def test_the_plan_is_left_alone():
    estimator = tq.FixedGrid(ou(), square, steps=4, samples=256)
    before = estimator(1.0, 1.0, seed=0).value
    assert estimator.to_tolerance(1.0, 1.0, seed=1).value.equal(estimator.to_tolerance(1.0, 1.0, seed=1).value)
    assert estimator(1.0, 1.0, seed=0).value.equal(before)


@pytest.mark.parametrize("limit", [{"max_seconds": 0.5}, {"max_evaluations": 1 << 16}], ids=str)
def test_a_tolerance_out_of_reach(ticking, limit):
    estimator = tq.GaussianExpectation(lambda z: z.prod(-1) > 0, 30, dtype=torch.float64)
    with pytest.warns(tq.ConvergenceWarning, match=next(iter(limit))):
        assert not estimator.to_tolerance(atol=1e-7, seed=0, **limit).converged


def test_a_grid_that_blows_up_is_not_replaced():
    with pytest.raises(FloatingPointError):
        tq.EulerMaruyama(tq.SDE(lambda t, x: -(x**3), 1.0), square, steps=12).to_tolerance(f64([9.0]), 6.0)
    with pytest.raises(ValueError, match="atol"):
        tq.GaussianExpectation(first, 1).to_tolerance(atol=-1)
