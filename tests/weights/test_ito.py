"""Ito integrals in a RunningCost: Girsanov weights and BSDEs. And independent groups from tq.sample."""

import math

import pytest
import torch
from torch import nn

import torchqmcsde as tq
from tests.helpers import assert_mean, assert_right, f64, first, ou, square
from torchqmcsde._graph.sharing import SharedLayers

BROWNIAN = tq.SDE(lambda t, x: 0, 1.0)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("scheme", ["euler", "auto", "heun", "platen"])
def test_the_integral_is_itos_and_of_the_equations_own_motions(scheme, compile):
    """X - its own noise is 0 on each path. So is W^2 - t - 2 times the integral of W dW, in the limit."""
    sde = tq.SDE(lambda t, x: 0 * x, [2.0, 3.0], correlation=[[1, 0.6], [0.6, 1]])
    cancelled = tq.RunningCost(None, lambda x: x.sum(-1), ito=lambda t, x: -f64([2.0, 3.0]).expand_as(x))
    options = {"steps": 8, "scheme": scheme, "compile": compile, "samples": 64, "points": "iid"}
    found = tq.FixedGrid(sde, cancelled, check=False, **options)(f64([0.0, 0.0]), 1.0, seed=0)
    assert found.value.abs() < 1e-12 and found.stderr < 1e-12
    centred = tq.RunningCost(None, square, ito=lambda t, x: -2 * x)
    assert_right(tq.FixedGrid(BROWNIAN, centred, **options)(f64([0.0]), 1.0, seed=0), 1.0, within=0.15)


def test_girsanov_weights_change_the_drift():
    """From no drift to -x, under which E exp(X) is known."""
    weighted = tq.RunningCost(lambda t, x: -square(x) / 2, first, ito=lambda t, x: -x)
    found = tq.expectation(BROWNIAN, tq.LogMeanExp(weighted), f64([1.0]), 1.0, atol=5e-3, seed=0)
    assert_right(found, 1 / math.e - math.expm1(-2) / 4, within=0.02)


def test_a_weight_undoes_a_control_on_any_grid():
    control = lambda t, x: 2 * (1 - x)
    rate, terminal = lambda t, x: -square(control(t, x)) / 2, lambda x: -2 * square(x - 1.5)
    weight = tq.LogMeanExp(tq.RunningCost(rate, terminal, ito=lambda t, x: -control(t, x)))
    found = tq.FixedGrid(tq.SDE(control, 1.0), weight, steps=8)(f64([0.0]), 1.0, seed=0)
    assert_right(found, -0.9 - math.log(5) / 2, within=0.01)


def cost_of(network):
    slope = lambda t, x: network(torch.cat([t, x], -1))
    return tq.RunningCost(lambda t, x: -slope(t, x).square().sum(-1) / 2, first, ito=lambda t, x: slope(t, x).mul_(-1))


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("jumps", [(), tq.Jumps(1.0, lambda t, x, z: x + z)], ids=["plain", "jumps"])
def test_stacked_steps_agree_with_a_kernel(moves, jumps):
    network = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2)).double()
    sde, found = tq.SDE(lambda t, x: -x, 0.7, jumps=jumps), []
    x0 = f64([[0.3, 0.1], [1.0, -1.0]], requires_grad=moves)
    for compile in (False, True):
        options = {"steps": 6, "samples": 32, "replicates": 2, "variance_reduction": False, "compile": compile}
        value = tq.EulerMaruyama(sde, cost_of(network), **options)(x0, f64([1.0, 0.5]), seed=0).value
        found.append([value, *torch.autograd.grad(value.sum(), [*network.parameters(), *[x0] * moves])])
    torch.testing.assert_close(*found)


def test_a_layer_is_shared_only_between_equal_inputs():
    layer, x = nn.Linear(2, 2), torch.randn(5, 2)
    with SharedLayers():
        original, again, other = layer(2 * x), layer(2 * x).add_(1), layer(3 * x)
        changed, detached = layer((2 * x).add_(1)), torch.no_grad()(layer)(2 * x)
    assert "Addmm" in original.grad_fn.name() and "Clone" in again.grad_fn.next_functions[0][0].name()
    torch.testing.assert_close([original, again, other], [layer(2 * x), layer(2 * x) + 1, layer(3 * x)])
    assert changed.equal(layer(2 * x + 1)) and not detached.requires_grad


def test_a_deep_bsde_in_100_dimensions():
    """The value at the start is g(X) - the integral of |Z|^2 / 2 - that of Z dW, on every path, for the right Z."""
    torch.manual_seed(0)
    gain, signs = nn.Parameter(torch.zeros(())), torch.tensor([1.0, -1.0])
    slope = lambda t, x: gain * x / (1 + x.square().sum(-1, keepdim=True) + 200 * (1 - t))
    both_ways = tq.RunningCost(
        lambda t, x: slope(t, x).square().sum(-1, keepdim=True) / 2 * -signs,
        lambda x: ((1 + x.square().sum(-1, keepdim=True)) / 2).log() * signs,
        ito=lambda t, x: slope(t, x)[..., None, :] * -signs[:, None],
    )
    sde, optimizer = tq.SDE(lambda t, x: 0, 2**0.5), torch.optim.Adam([gain], lr=0.15)
    estimator, losses = tq.EulerMaruyama(sde, tq.LogMeanExp(both_ways), steps=20, samples=64, replicates=1), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append(estimator(torch.zeros(100), 1.0).value.sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 5 and gain.item() == pytest.approx(2 * 2**0.5, abs=0.5)
    with torch.no_grad():
        found = tq.EulerMaruyama(sde, tq.LogMeanExp(both_ways), steps=20, samples=64)(torch.zeros(100), 1.0)
    assert_right(found.map(lambda value: -value[1]), 4.590162, within=0.02, slack=2e-3)


def test_what_is_refused():
    with pytest.raises(ValueError, match="one number for each of the equation's Brownian motions"):
        tq.expectation(BROWNIAN, tq.RunningCost(None, ito=lambda t, x: first(x)), [0.0, 0.0], 1.0)
    with pytest.raises(ValueError, match="MSTG takes no Ito integral"):
        tq.MSTG(BROWNIAN, tq.RunningCost(None, ito=lambda t, x: x))(0.0, 1.0)
    with pytest.raises(TypeError, match="rate"):
        tq.RunningCost(None)


def test_two_groups_of_samples_are_independent():
    """Within one group, the mean product of different paths is negative."""
    sde = ou(0.0, 1.0)
    groups = [
        tq.sample(sde, f64([0.0]), 1.0, steps=2, paths=32, replicates=2, seed=seed).view(2, 16) for seed in range(300)
    ]
    kernel = lambda x, y: (-((x[:, None] - y) ** 2) / 2).exp()
    assert_mean([kernel(x, y).mean() for x, y in groups], 3**-0.5, within=0.006)
    assert sum((kernel(x, x).sum() - 16) / 240 for x, _ in groups) / 300 < 3**-0.5 - 0.015
    with pytest.raises(ValueError, match="multiple of replicates=3"):
        tq.sample(sde, 0.0, 1.0, steps=2, paths=32, replicates=3)
