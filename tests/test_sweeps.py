"""Batches whose items differ: in their correlation, and in the work that they need."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqmcsde as tq
from tests.helpers import assert_right, f64, first


def product(x):
    return x[..., 0] * x[..., 1]


def pair(correlation):
    return tq.SDE(lambda t, x: 0, lambda t, x: 0.5 * x, correlation=correlation, lower=0.0)


def matrices(rhos):
    return torch.eye(2).double() + rhos[..., None, None] * (1 - torch.eye(2).double())


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=5), st.booleans())
def test_a_batch_of_correlations(rhos, nested):
    rhos = f64(rhos)
    sde = pair([[1, rhos], [rhos, 1]] if nested else matrices(rhos))
    estimate = tq.FixedGrid(sde, product, steps=8, samples=512)(f64([[1, 1]] * len(rhos)), 1.0, seed=0)
    assert_right(estimate, (rhos / 4).exp(), within=0.1, slack=2e-3)


@pytest.mark.parametrize("method", ["auto", "mstg", "multilevel"])
def test_a_batch_of_correlations_on_two_axes(method):
    rhos = f64([[-0.8, 0.1, 0.5], [0.9, 0, -0.3]])
    sde = tq.SDE(lambda t, x: -x, 1.0, correlation=matrices(rhos))
    estimate = tq.expectation(sde, product, torch.zeros(2, 3, 2).double(), 1.0, atol=2e-3, seed=0, method=method)
    assert_right(estimate, rhos * (1 - math.exp(-2)) / 2, within=7e-3)


def test_a_correlation_that_holds_a_tensor_has_a_gradient():
    rho = f64([-0.5, 0.3], requires_grad=True)
    sde, start = pair([[1, rho], [rho, 1]]), f64([[1, 1]] * 2)
    truth = (rho.detach() / 4).exp() / 4
    assert_right(tq.gradient(sde, product, start, 1.0, rho, seed=0), truth, within=0.01)
    tq.expectation(sde, product, start, 1.0, seed=0).value.sum().backward()
    assert torch.allclose(rho.grad, truth, rtol=0.02)


def test_a_correlation_follows_its_tensor_as_it_is_trained():
    rho = f64(0.0, requires_grad=True)
    sde = pair([[1, rho], [rho, 1]])
    with torch.no_grad():
        rho += 0.8
    assert_right(tq.expectation(sde, product, f64([1, 1]), 1.0, seed=0), math.exp(0.2), within=5e-3)


def test_an_item_that_is_no_correlation_is_refused():
    with pytest.raises(ValueError, match="correlation"):
        pair(matrices(f64([0.5, 1.2])))


def test_correlations_for_another_batch_are_refused():
    with pytest.raises(ValueError, match="correlation"):
        tq.expectation(pair(matrices(f64([0.5, 0.2, 0.1]))), product, f64([[1, 1]] * 2), 1.0)


@pytest.mark.parametrize("common_noise", [True, False])
def test_easy_items_leave_the_run(common_noise):
    sigmas, work = f64([0.01] * 60 + [1.0] * 4), np.zeros(65)

    def payoff(x):
        work[x.shape[1]] += x.shape[0]
        return x[..., 0] > x[..., 1] + 0.2

    sde = tq.SDE(lambda t, x: 0, lambda t, x: sigmas[:, None] * f64([0.6, 0.8]) + 0 * x)
    options = {"atol": 2e-4, "seed": 0, "common_noise": common_noise, "compile": False}
    start = torch.stack([0.2 + sigmas / 2, 0 * sigmas], -1)
    estimate = tq.expectation(sde, lambda x: sigmas * payoff(x), start, 1.0, **options)
    assert_right(estimate, sigmas * torch.special.ndtr(f64(0.5)), within=7e-4)
    assert work[4] > work[64]


def test_items_of_very_different_stiffness():
    rates = torch.logspace(-1, 2.5, 24).double()
    sde = tq.SDE(lambda t, x: rates[:, None] * (1 - x), lambda t, x: 0.4 * x)
    estimate = tq.expectation(sde, first, f64([[2]] * 24), 1.0, rtol=3e-3, seed=0)
    assert_right(estimate, 1 + (-rates).exp(), within=0.02)


def test_a_table_that_only_has_the_batchs_length_is_left_whole():
    strikes, sigmas = torch.linspace(-1, 1, 16).double(), torch.logspace(-2, 0, 16).double()
    sde = tq.SDE(lambda t, x: 0, lambda t, x: sigmas[:, None] + 0 * x)
    estimate = tq.expectation(
        sde, lambda x: (x - strikes).square(), torch.zeros(16, 1).double(), 1.0, atol=1e-5, seed=0
    )
    assert_right(estimate, sigmas[:, None] ** 2 + strikes**2, within=4e-5, slack=1e-12)
