import math

import pytest
import torch

import torchqmcsde as tq
from tests.helpers import assert_right, f64, first, ou


def test_a_batch_of_horizons(method):
    times = [0.5, 1, 2] if method.tuned or method.stepping else [0.3, 0.5, 0.8]
    estimate = method(ou(), first)(f64([1.0]), times, seed=0)
    assert_right(estimate, [math.exp(-t) for t in times], within=0.08, slack=method.slack / 2)


def test_backward_time(method):
    if not (method.tuned or method.stepping):
        pytest.skip("too stiff without a reference drift")
    sde = tq.SDE(lambda t, x: (x - 2) / (0.25 + t), 1.0)
    estimate = method(sde, lambda x: torch.cat([x, (x - 2.2) ** 2], -1), samples=4096)(f64([3.0]), 0.0, t0=1.0, seed=0)
    assert_right(estimate, [2.2, 0.2], within=0.03, slack=method.slack)


def test_forward_and_backward_items_in_one_batch(method):
    sde = tq.SDE(lambda t, x: t, 0.5)
    estimate = method(sde, lambda x: torch.cat([x, x**2], -1))(f64([0.0]), f64([1.5, 0.5]), t0=1.0, seed=0)
    assert_right(estimate, [[0.625, 0.625**2 + 0.125], [-0.375, 0.375**2 + 0.125]], within=0.03, slack=method.slack)


@pytest.mark.float64
def test_no_time_gives_the_payoff_at_the_start(method):
    x0 = f64([3.0], requires_grad=True)
    estimate = method(ou(), lambda x: x[..., 0] ** 2)(x0, 0.4, t0=0.4)
    assert estimate.converged
    assert float(estimate) == pytest.approx(9, rel=1e-14)
    assert estimate.stderr < 1e-14
    assert torch.autograd.grad(estimate.value, x0)[0].item() == pytest.approx(6)


def test_one_item_with_no_time(method):
    estimate = method(ou(), first)(f64([1.0]), [0.0, 0.5], seed=0)
    assert_right(
        estimate,
        [1.0, math.exp(-0.5)],
        within=0.03,
        slack=method.slack / 4 + 50 * torch.finfo(estimate.value.dtype).eps,
    )


def test_t_has_one_entry_for_each_path_in_the_dtype_of_x(method):
    def drift(t, x):
        assert t.shape == (len(x), 2, 3, 1) and x.shape[1:] == (2, 3, 4)
        assert t.dtype == x.dtype == torch.float32
        assert (t >= 0.25).all() and (t <= 1).all()
        return 0.1 * t

    estimate = method(tq.SDE(drift, 1.0), lambda x: x, samples=256)(torch.zeros(2, 1, 4), f64([0.5, 0.7, 1]), t0=0.25)
    assert estimate.value.shape == estimate.stderr.shape == (2, 3, 4)


@pytest.mark.parametrize("drift", [lambda t, x: math.exp(t) * x, lambda t, x: x if t < 0.5 else -x])
def test_a_drift_written_for_a_float_time(method, drift):
    with pytest.raises(TypeError, match=r"t is a tensor of shape \(\d+, 1\)"):
        method(tq.SDE(drift, 1.0), first)([1.0], 1.0)


@pytest.mark.parametrize("t1", [math.nan, math.inf, [1.0, math.nan], [], "1", None, torch.ones(3)])
def test_bad_times(method, t1):
    with pytest.raises((ValueError, TypeError), match="t1"):
        method(ou(), first)(torch.ones(2, 1), t1)


@pytest.mark.parametrize(("t0", "unit"), [(2020.0, 1 / 8760), (1.7e9, 200.0)])
def test_close_observations_far_from_time_zero(stepping, t0, unit):
    payoff = tq.PathPayoff(lambda xs: xs[..., 0], [t0 + unit, t0 + 2 * unit, t0 + 5 * unit])
    sde = tq.SDE(lambda t, x: 1 / unit, 0.01 / unit**0.5)
    assert_right(stepping(sde, payoff)(f64([0.0]), t0 + 5 * unit, t0=t0, seed=0), [1, 2, 5], within=0.01, slack=1e-7)
    with pytest.raises(ValueError, match="expected times in order"):
        stepping(sde, payoff)(f64([0.0]), t0 + 4 * unit, t0=t0)


@pytest.mark.parametrize("dates", [[0.0, 0.3], [0.5, 1.0], [n / 32 for n in range(1, 21)]], ids=len)
def test_a_running_cost_with_observations_on_dates(stepping, dates):
    cost = tq.RunningCost(lambda t, x: first(x), tq.PathPayoff(lambda xs: xs[..., 0].mean(-1), dates))
    truth = 1 - math.exp(-1) + sum(math.exp(-date) for date in dates) / len(dates)
    assert_right(stepping(ou(), cost)(f64([1.0]), 1.0, seed=0), truth, within=0.02, slack=stepping.slack)
