"""Tensors made in inference mode, which autograd refuses to save, serve as well as any others."""

import math

import pytest
import torch
from torch import nn

import torchqmcsde as tq
from tests.helpers import assert_right, f64

D = 16


def exponential(x):
    return x.sum(-1).exp()


def closure():
    weights = torch.full((50,), 0.1, dtype=torch.float64)
    return tq.GaussianExpectation(lambda z: exponential(z * weights), 50, samples=256, dtype=torch.float64), ()


def layer():
    linear = nn.Linear(50, 1, bias=False).double()
    nn.init.constant_(linear.weight, 0.1)
    return tq.GaussianExpectation(lambda z: exponential(linear(z)), 50, samples=256, dtype=torch.float64), ()


def constants():
    sde = tq.SDE(lambda t, x: 0 * x, f64([0.125] * D), correlation=torch.eye(D), lower=f64([-50.0] * D))
    start = torch.distributions.Normal(f64([0.0] * D), f64([0.125] * D))
    return tq.EulerMaruyama(sde, exponential, steps=2, samples=256), (start, f64(1.0))


@pytest.mark.parametrize("called_in", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("build", [closure, layer, constants])
def test_the_error_is_as_small_as_under_no_grad(build, called_in):
    estimates = []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            estimator, arguments = build()
        with called_in():
            estimates.append(estimator(*arguments, seed=0))
    assert_right(estimates[1], math.exp(0.25), within=0.01)
    assert estimates[1].stderr.item() == pytest.approx(estimates[0].stderr.item(), rel=0.01)


def test_a_gradient_passes_through_one():
    with torch.inference_mode():
        rate = f64([0.5])
    x0 = f64([1.0], requires_grad=True)
    slope = tq.gradient(tq.SDE(lambda t, x: -rate * x, 0.3), lambda x: x[..., 0], x0, 1.0, x0, seed=0)
    assert_right(slope, [math.exp(-0.5)], within=0.01, slack=1e-6)
