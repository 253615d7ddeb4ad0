"""Every test here runs on every estimator, on the device that `--device` names."""

import functools

import pytest
import torch

import torchqmcsde as tq


class Method:
    """Builds one kind of estimator. `slack` bounds its grid's bias on the mild problems used here."""

    def __init__(self, kind, slack=0.0, **options):
        self.kind, self.slack, self.options = kind, slack, options
        self.stepping = kind is not tq.MSTG
        self.tuned = options.get("variance_reduction", True)

    def __call__(self, sde, payoff, **options):
        return self.kind(sde, payoff, **{"samples": 1024} | self.options | options)


def one_call(sde, payoff, samples, **options):
    """`tq.expectation` in the shape of an estimator."""
    return functools.partial(tq.expectation, sde, payoff, atol=3e-3, max_evaluations=1 << 25, **options)


METHODS = {
    "euler": Method(tq.EulerMaruyama, 0.02, steps=32),
    "textbook euler": Method(tq.EulerMaruyama, 0.02, steps=32, variance_reduction=False),
    "fixed grid": Method(tq.FixedGrid, 0.02, steps=8),
    "multilevel": Method(tq.Multilevel),
    "expectation": Method(one_call),
    "mstg": Method(tq.MSTG),
    "textbook mstg": Method(tq.MSTG, samples=8192, variance_reduction=False),
}


@pytest.fixture(params=METHODS)
def method(request, device):
    if device.type == "cpu":
        yield METHODS[request.param]
    else:
        with torch.device(device):
            yield METHODS[request.param]


@pytest.fixture
def stepping(method):
    if not method.stepping:
        pytest.skip("MSTG refuses this model")
    return method


@pytest.fixture
def module(method):
    """Only the estimators that are modules."""
    if not isinstance(method.kind, type):
        pytest.skip("tq.expectation is a function")
    return method
