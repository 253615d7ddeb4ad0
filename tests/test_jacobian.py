"""tq.jacobian, against the Black-Scholes formulas and the moments of linear equations."""

import math

import pytest
import torch

import torchqmcsde as tq
from tests.helpers import assert_right, f64

STRIKES = f64([0.8, 0.9, 1.0, 1.1, 1.25])


def closed_form(function, spot, sigma):
    def prices(spot, sigma):
        d = (spot / STRIKES).log() / sigma - sigma / 2
        return function(spot, torch.special.ndtr(d + sigma), torch.special.ndtr(d))

    return torch.autograd.functional.jacobian(prices, (spot.detach(), sigma.detach()))


@pytest.mark.parametrize(
    ("payoff", "formula", "way"),
    [
        (lambda s: (s - STRIKES).relu(), lambda spot, shares, cash: spot * shares - STRIKES * cash, "pathwise"),
        (lambda s: s > STRIKES, lambda spot, shares, cash: cash, "differences"),
    ],
)
def test_deltas_and_vegas_for_each_strike(payoff, formula, way):
    spot, sigma = f64([1.0], requires_grad=True), f64(0.25, requires_grad=True)
    found = tq.jacobian(
        tq.SDE(lambda t, s: 0, lambda t, s: sigma * s), payoff, spot, 1.0, [spot, sigma], atol=0.01, seed=0
    )
    assert [each.value.shape for each in found] == [(5, 1), (5,)] and way in found[0].explain()
    for estimate, truth in zip(found, closed_form(formula, spot, sigma), strict=True):
        assert_right(estimate, truth, within=0.04)


def test_few_outputs_of_many_entries_go_backward():
    pushes, weights = f64([[0.1] * 20], requires_grad=True), torch.linspace(0, 1, 20).double()
    sde, x0 = tq.SDE(lambda t, x: pushes @ weights - x, 0.5), f64([[0.0], [1.0]])
    found = tq.jacobian(sde, lambda x: torch.cat([x, x**2], -1), x0, 1.0, pushes, atol=0.01, seed=0)
    gain = 1 - math.exp(-1)
    means = x0 * (1 - gain) + gain
    truth = gain * torch.cat([torch.ones_like(means), 2 * means], -1)[..., None, None] * weights
    assert "backward" in found.explain()
    assert_right(found, truth, within=0.04, slack=1e-9)


def test_a_tolerance_for_each_entry_and_second_derivatives():
    x0, atol = f64([0.5, 1.0], requires_grad=True), f64([[1e-3], [0.1]])
    cubes = lambda x: torch.stack([x[..., 0] ** 3, x.prod(-1) ** 2], -1)
    found = tq.jacobian(tq.SDE(lambda t, x: 0, 1.0), cubes, x0, 1.0, x0, order=2, atol=atol, seed=0)
    assert_right(found, [[3.0, 0.0], [4.0, 2.5]], within=4 * atol, slack=1e-9)


def test_bad_input():
    x0, sde = f64([0.5, 1.0], requires_grad=True), tq.SDE(lambda t, x: 0, 1.0)
    with pytest.raises(ValueError, match=r"broadcast to shape \(2, 2\)"):
        tq.jacobian(sde, lambda x: x, x0, 1.0, x0, atol=[1.0, 1.0, 1.0])
    starts = torch.zeros(3000, 1, requires_grad=True)
    with pytest.raises(ValueError, match="9,000,000 entries"):
        tq.jacobian(sde, lambda x: x, starts, 1.0, starts)
