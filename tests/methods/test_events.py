"""Processes that only jump, event by event, and many jumps beside a diffusion."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import torchqmcsde as tq
from tests.helpers import assert_right, f64, first


def counting(*rates_and_steps):
    kinds = [tq.Jumps(rate, lambda t, n, z, step=step: n + step, marks=0) for rate, step in rates_and_steps]
    return tq.SDE(lambda t, n: 0, 0.0, jumps=kinds)


def births_and_deaths(birth, death):
    return counting((lambda t, n: birth * n[..., 0], 1), (lambda t, n: death * n[..., 0], -1))


def ones(t, x):
    return torch.ones_like(x[..., 0])


@given(st.floats(0.2, 2), st.floats(0.2, 2), st.integers(1, 9))
def test_births_and_deaths_have_no_grid_and_no_bias(birth, death, start):
    estimate = tq.expectation(births_and_deaths(birth, death), first, f64([start]), 1.0, rtol=0.02, seed=0)
    truth = start * math.exp(birth - death)
    assert estimate.method == "Gillespie" and estimate.bias == 0
    assert_right(estimate, truth, within=0.07 * truth)


@pytest.mark.parametrize("compile", [False, None])
def test_the_law_on_dates(compile):
    """Arrivals at rate 6, each of which leaves at rate 1: Poisson, with mean 6 (1 - e^-t)."""
    queue, times = counting((6.0, 1), (lambda t, n: n[..., 0], -1)), np.array([0.3, 1, 2])
    payoff = tq.PathPayoff(lambda ns: ns <= f64([1, 4]), times)
    estimate = tq.expectation(queue, payoff, f64([0]), 2.0, atol=4e-3, seed=0, compile=compile)
    assert_right(estimate, stats.poisson.cdf([1, 4], 6 * -np.expm1(-times)[:, None]), within=0.015)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (lambda t: 8 + 6 * (5 * t).sin(), 16 + 1.2 * (1 - math.cos(10))),
        (lambda t: 20.0 * (t > 1.3), 14),
        (lambda t: 300 * (-(((t - 0.7) / 0.01) ** 2)).exp(), 3 * math.sqrt(math.pi)),
        (lambda t: 3 * t**2, 8),
    ],
    ids=["wave", "switch", "pulse", "from zero"],
)
def test_a_rate_that_changes_in_time(rate, mean):
    sde = counting((lambda t, n: rate(t[..., 0]) + 0 * n[..., 0], 1))
    estimate = tq.expectation(sde, lambda n: torch.cat([n, n * (n - 1)], -1), f64([0]), 2.0, rtol=5e-3, seed=0)
    assert estimate.method == "Gillespie"
    assert_right(estimate, [mean, mean**2], within=0.02 * f64([mean, mean**2]))


def test_a_mean_that_is_also_read_at_the_start():
    payoff = tq.PathPayoff(lambda ns: ns[..., 0], [0, 0.5, 1])
    assert_right(tq.expectation(counting((4.0, 1)), payoff, f64([1]), 1.0, atol=0.01, seed=0), [1, 3, 5], within=0.04)


def test_a_running_cost_that_reads_the_time():
    cost = tq.RunningCost(lambda t, n: t[..., 0] * n[..., 0], first)
    assert_right(tq.expectation(counting((3.0, 1)), cost, f64([0]), 2.0, rtol=3e-3, seed=0), 8 + 6, within=0.15)


def test_the_ruin_of_a_gambler_and_its_time():
    game, walls = counting((1.0, 1), (1.0, -1)), lambda t, n: torch.cat([n - 0.5, 9.5 - n], -1)
    won = tq.FirstExit(walls, on_exit=lambda t, n: n[..., 0] > 5)
    assert_right(tq.expectation(game, won, f64([3]), math.inf, atol=3e-3, seed=0), 0.3, within=0.01)
    lasts = tq.expectation(game, tq.FirstExit(walls, rate=ones), f64([3]), math.inf, rtol=0.01, seed=0)
    assert_right(lasts, 3 * 7 / 2, within=0.35)


def test_the_peak_of_a_queue():
    rates = np.diag([2.0] * 4, 1) + np.diag([1.0, 2, 3, 0], -1)  # 4 absorbs
    reached = expm(1.5 * (rates - np.diag(rates.sum(1))))[0, 4]
    queue, peak = counting((2.0, 1), (lambda t, n: n[..., 0], -1)), tq.RunningMax(first_of, lambda top, n: top >= 4)
    assert_right(tq.expectation(queue, peak, f64([0]), 1.5, atol=2e-3, seed=0), reached, within=7e-3)


def first_of(t, x):
    return x[..., 0]


def test_a_batch_with_an_impulse():
    deaths = tq.Jumps(lambda t, n: f64([0.5, 1, 2, 3]) * n[..., 0], lambda t, n, z: n - 1, marks=0)
    sde = tq.SDE(lambda t, n: 0, 0.0, jumps=[deaths, tq.Impulse([0.5], lambda t, n: n + 10)])
    kept = np.exp(-np.array([0.5, 1, 2, 3]) / 2)
    estimate = tq.expectation(sde, first, f64([[20]] * 4), 1.0, atol=0.02, seed=0)
    assert_right(estimate, (20 * kept + 10) * kept, within=0.07)


def test_backward_gives_the_slope_in_a_rate():
    birth = f64(1.0, requires_grad=True)
    tq.expectation(births_and_deaths(birth, 0.5), first, f64([4]), 1.0, rtol=2e-3, seed=0).value.backward()
    assert birth.grad.item() == pytest.approx(4 * math.exp(0.5), rel=0.05)


def test_a_rare_kind_of_jump():
    estimate = tq.expectation(counting((5.0, 1), (1e-6, 1e7)), first, f64([0]), 1.0, rtol=0.01, seed=0)
    assert_right(estimate, 15, within=0.5)


def test_an_explosion_is_refused():
    with pytest.raises((ValueError, FloatingPointError), match="jumps"):
        tq.expectation(counting((lambda t, n: n[..., 0] ** 2, 1)), first, f64([1]), 5.0, seed=0)


@pytest.mark.parametrize("rate", [15.0, 200.0])
def test_many_jumps_beside_a_diffusion(rate):
    """With reversion, the jumps' times matter too."""
    jumps = tq.Jumps(rate, lambda t, x, z: x + (1 + 2 * z) / rate)
    sde = tq.SDE(lambda t, x: -x, 0.3, jumps=jumps)
    mean, variance = 1 - math.exp(-1), (0.09 + 5 / rate) * (1 - math.exp(-2)) / 2
    estimate = tq.expectation(sde, lambda x: torch.cat([x, x * x], -1), f64([0]), 1.0, atol=2e-3, seed=0)
    assert_right(estimate, [mean, mean**2 + variance], within=7e-3)
