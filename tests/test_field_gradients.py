"""Ordinary gradients that autograd alone would get wrong. Each gets its right value, or a flag that names the cause."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchqmcsde as tq
from tests.helpers import SIGMAS, assert_right, f64, first, square

BROWNIAN = tq.SDE(lambda t, x: 0, 1.0)


def parameter(value):
    return f64(value, requires_grad=True)


def heston(kappa):
    drift = lambda t, x: torch.stack([0 * x[..., 0], kappa * (0.04 - x[..., 1])], -1)
    diffusion = lambda t, x: x[..., 1:].sqrt() * torch.stack([x[..., 0], torch.full_like(x[..., 0], 0.6)], -1)
    return tq.SDE(drift, diffusion, correlation=[[1, -0.7], [-0.7, 1]], lower=0.0)


def assert_backward(estimator, arguments, wrt, truth, within, slack):
    slopes = f64([torch.autograd.grad(estimator(*arguments, seed=seed).value, wrt)[0] for seed in range(16)])
    bar = SIGMAS * slopes.std() / 4
    assert abs(slopes.mean() - truth) <= bar + slack and bar <= within


@pytest.mark.parametrize("planned_at", [2.0, 0.5])
def test_hestons_slope_in_its_reversion(planned_at):
    kappa, start = parameter(planned_at), f64([100, 0.04])
    estimator = tq.FixedGrid(heston(kappa), lambda x: (x[..., 0] - 105).relu(), steps=8, samples=2048, replicates=1)
    with torch.no_grad():
        estimator.tune(start, 1.0)
        kappa.fill_(2.0)
    assert_backward(estimator, (start, 1.0), kappa, 0.4614, within=0.04, slack=0.01)


def test_a_root_of_a_state_that_reaches_its_bound_has_a_steady_slope():
    pull = parameter(1.5)
    sde = tq.SDE(lambda t, v: 0.05 - pull * v - pull * v**2, lambda t, v: 0.7 * v.sqrt(), lower=0.0)
    estimator = tq.FixedGrid(sde, lambda v: first(v + 1e-30).sqrt(), steps=8, samples=512)
    (slope,) = torch.autograd.grad(estimator(f64([0.04]), 1.0, seed=0).value, pull)
    values = []
    for _ in range(2):
        with torch.no_grad():
            pull += -0.2 if values else 0.1
            values.append(estimator(f64([0.04]), 1.0, seed=0).value)
    assert slope.item() == pytest.approx((values[0] - values[1]).item() / 0.2, rel=0.03)


def test_a_parameter_that_moves_a_jump_in_time():
    switch = parameter(0.9)
    sde = tq.SDE(lambda t, x: (t < switch) * 1.0 - 0.5 * x, 0.3)
    assert_right(tq.gradient(sde, first, f64([0.0]), 2.0, switch, seed=0), math.exp(-0.55), within=0.01, slack=1e-6)


def test_the_two_ends_of_a_window_in_time():
    ends = parameter([0.3, 0.35])
    sde = tq.SDE(lambda t, x: ((t > ends[0]) & (t < ends[1])) * 2.0 - x, 0.3)
    truth = [-2 * math.exp(-0.7), 2 * math.exp(-0.65)]
    assert_right(tq.gradient(sde, first, f64([0.0]), 1.0, ends, seed=0), truth, within=0.03, slack=1e-5)


def falling(drag):
    return tq.SDE(lambda t, x: torch.stack([x[..., 1], -9.8 - drag * x[..., 1]], -1), [0, 0.5])


def test_the_time_to_a_wall_with_no_noise():
    drag, landing = parameter(0.4), tq.FirstExit(lambda t, x: x[..., 0], on_exit=lambda t, x: t[..., 0])
    estimator = tq.FixedGrid(falling(drag), landing, steps=64, samples=64, replicates=1, variance_reduction=False)
    assert_backward(estimator, (f64([50, 0]), 5.0), drag, 2.61566, within=0.03, slack=0.02)


def test_backward_warns_if_paths_only_just_reach_such_a_wall():
    drag, aloft = parameter(0.4), tq.FirstExit(lambda t, x: x[..., 0], terminal=lambda x: 1 + x[..., 0])
    value = tq.FixedGrid(falling(drag), aloft, steps=16, samples=64)(f64([50, 0]), 4.0, seed=0).value
    with pytest.warns(tq.ConvergenceWarning, match="wall that has no noise"):
        value.backward()


def ramp(x):
    return x[..., 0] + (1e4 * (x[..., 0] - 0.3)).clamp(0, 1)


def test_a_ramp_too_narrow_for_the_paths():
    x0 = parameter([0.0])
    assert_right(tq.gradient(BROWNIAN, ramp, x0, 1.0, x0, seed=0), [1.3814], within=0.05, slack=1e-4)


def test_such_a_ramp_is_refused_if_there_are_too_many_entries_for_differences():
    pushes = parameter([1e-3] * 300)
    with pytest.raises(RuntimeError, match="disagrees with differences"):
        tq.gradient(tq.SDE(lambda t, x: 1e3 * (pushes - 1e-3).mean(), 1.0), ramp, f64([0.0]), 1.0, pushes, seed=0)


HIDDEN = {
    "no_grad": torch.no_grad()(torch.sin),
    "NumPy": lambda x: torch.from_numpy(np.sin(x.detach().numpy())),
    "detach": lambda x: x.detach().sin(),
}


@pytest.mark.parametrize("sine", HIDDEN.values(), ids=HIDDEN)
def test_a_part_that_autograd_cannot_see(sine):
    push = parameter(0.0)
    sde, payoff = tq.SDE(lambda t, x: push, 1.0), lambda x: sine(x[..., 0]) - 0.1 * x[..., 0]
    assert_right(tq.gradient(sde, payoff, f64([0.0]), 1.0, push, seed=0), math.exp(-0.5) - 0.1, within=0.02)
    with pytest.warns(tq.ConvergenceWarning, match="autograd cannot follow"):
        tq.FixedGrid(sde, payoff, steps=2, samples=64)(f64([0.0]), 1.0).value.backward()
    model = tq.diffusion.Model(lambda x, t: push.float() - x, tq.diffusion.VP(), (1,), prediction="score")
    with pytest.raises(RuntimeError, match="cannot follow the reward"):
        tq.diffusion.ExpectedReward(model, payoff, steps=4, samples=32)().value.backward()


def test_a_parameter_that_autograd_sees_only_in_part():
    push = parameter(0.5)
    sde = tq.SDE(lambda t, x: push + push.detach() ** 2, 1.0)
    assert_right(tq.gradient(sde, first, f64([0.0]), 1.0, push, seed=0), 2.0, within=0.03, slack=1e-9)


def test_a_detached_shift_that_cancels_is_no_fault():
    def softest(x):
        top = x.detach().amax(-1)
        return top + (x - top[..., None]).exp().sum(-1).log()

    x0 = parameter([0.0, 0.0])
    tq.FixedGrid(BROWNIAN, softest, steps=1, samples=256)(x0, 1.0, seed=0).value.backward()
    assert x0.grad.tolist() == pytest.approx([0.5, 0.5], abs=0.02)


def test_a_start_on_an_absorbing_bound():
    x0, sde = parameter([0.0]), tq.SDE(lambda t, x: 0, lambda t, x: x.sqrt(), lower=0.0)
    with pytest.warns(tq.ConvergenceWarning, match="bound that no path leaves"):
        tq.FixedGrid(sde, first, steps=4, samples=64)(x0, 1.0).value.backward()
    with pytest.warns(tq.ConvergenceWarning):
        found = tq.gradient(sde, first, x0, 1.0, x0, max_evaluations=1 << 27, seed=0)
    assert abs(found.value - 1) <= SIGMAS * found.stderr + found.bias


def test_a_jump_rate_of_0():
    rate = parameter(0.0)
    sde = tq.SDE(lambda t, x: 0, 0.1, jumps=[tq.Jumps(lambda t, x: rate + 0 * x[..., 0], lambda t, x, z: x + 1)])
    assert_right(tq.gradient(sde, first, f64([0.0]), 1.0, rate, rtol=0.03, seed=0), 1.0, within=0.15)
    with pytest.warns(tq.ConvergenceWarning, match="jump rate is 0"):
        tq.FixedGrid(sde, first, steps=2, samples=64)(f64([0.0]), 1.0).value.backward()


def test_the_end_time_after_an_impulse():
    t1, sde = parameter(2.0), tq.SDE(lambda t, x: 0, 1.0, jumps=[tq.Impulse([1.0], lambda t, x: x + 1)])
    truth = math.exp(-1 / 16) / math.sqrt(2 * math.pi) * 0.25 / 2**1.5
    found = tq.gradient(sde, lambda x: x[..., 0] > 1.5, f64([0.0]), t1, t1, rtol=0.05, seed=0)
    assert_right(found, truth, within=0.01)


def test_backward_on_a_result_that_ran_out_of_time(ticking):
    kappa = parameter(2.0)
    with pytest.warns(tq.ConvergenceWarning, match="Time ran out"):
        found = tq.expectation(heston(kappa), square, f64([100, 0.04]), 1.0, max_seconds=1e-4)
    with pytest.raises(RuntimeError, match="Raise max_seconds"):
        found.value.backward()


@pytest.mark.parametrize(
    "kind", [tq.MSTG, tq.Multilevel, lambda *args, **options: tq.FixedGrid(*args, steps=8, **options)]
)
def test_a_checkpoint_around_a_first_call(kind):
    rate = parameter(0.5)
    estimator = kind(tq.SDE(lambda t, x: -rate * x, 0.3), square, samples=128)
    value = lambda x0: estimator(x0, 1.0, seed=0).value
    (found,) = torch.autograd.grad(checkpoint(value, f64([1.0]), use_reentrant=False), rate)
    assert found.item() == pytest.approx(torch.autograd.grad(value(f64([1.0])), rate)[0].item(), rel=1e-9)


def test_a_network_in_a_payoff_runs_once_in_a_training_step():
    net, paths = nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)), []

    def gains(xs):
        paths.append(len(xs))
        return (net(xs[:, :-1]) * xs.diff(dim=1)).sum((1, 2)).square()

    hedge = tq.PathPayoff(gains, torch.linspace(0.05, 1, 20))
    estimator = tq.EulerMaruyama(BROWNIAN, hedge, steps=20, samples=512, replicates=1)
    estimator(0.0, 1.0)
    paths.clear()
    estimator(0.0, 1.0).value.backward()
    assert paths == [512]


def test_a_later_sample_does_not_examine_the_equation_again():
    calls, rate = [], parameter(1.0)
    sde = tq.SDE(lambda t, x: calls.append(None) or -rate * x, 0.5)
    wanted = tq.sample(sde, f64([1.0]), 1.0, steps=8, paths=64, seed=0)
    calls.clear()
    assert tq.sample(sde, f64([1.0]), 1.0, steps=8, paths=64, seed=0).equal(wanted) and len(calls) == 8


def test_differences_leave_a_tensor_in_a_correlation_as_it_was():
    rho = parameter(0.8)
    sde = tq.SDE(lambda t, x: 0 * x, 1.0, correlation=[[1, rho], [rho, 1]])
    found = tq.gradient(sde, lambda x: (x > 0).all(-1), f64([0, 0]), 1.0, rho, rtol=0.03, seed=0)
    assert rho.item() == 0.8
    assert_right(found, 1 / (2 * math.pi * 0.6), within=0.03)


def test_paths_that_are_often_absorbed():
    size = parameter(1.2)
    sde = tq.SDE(lambda t, x: 0 * x, lambda t, x: (size * x * (1 - x)).sqrt(), lower=0.0, upper=1.0)
    mixed = lambda x: first(x * (1 - x))
    with pytest.warns(tq.ConvergenceWarning, match="absorbed"):
        tq.FixedGrid(sde, mixed, steps=8, samples=64)(f64([0.3]), 1.5).value.backward()
    found = tq.gradient(sde, mixed, f64([0.3]), 1.5, size, rtol=0.03, seed=0)
    assert_right(found, -1.5 * 0.21 * math.exp(-1.8), within=0.01)


def test_a_closure_that_changed_is_noticed_although_the_value_is_the_same():
    weight, factors = parameter(0.0), [f64(1.0)]
    sde = tq.SDE(lambda t, x: weight * factors[0] - x, 0.5)
    value = tq.EulerMaruyama(sde, square, steps=4, samples=64, chunk_size=256)(f64([1.0]), 1.0).value
    factors[0] = f64(-3.0)
    with pytest.raises(RuntimeError, match="changed in between"):
        value.backward()
