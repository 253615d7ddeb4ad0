"""A warm call reuses its recording only if the step still does the same."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchqmcsde as tq
from tests.helpers import f64, square
from torchqmcsde._kernels.form import Form


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Dropout(0.5), nn.Linear(16, 2)).double().eval()
        self.raw, self.first = nn.Parameter(f64([0.1, -0.3])), f64([0.2, 0.4], requires_grad=True)
        self.second, self.order, self.array = self.first, torch.tensor([0, 1]), np.array([1.0, 2.0])
        self.number, self.cap, self.bend, self.hidden = 0.5, 50.0, torch.sin, False

    def forward(self, t, x):
        out = torch.zeros_like(x)
        out[..., 0] = self.number * self.bend(x[..., self.order][..., 0])
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.hidden):
            pull = self.raw.exp() * torch.from_numpy(self.array)
        return out + self.net(x) - pull * x.clamp(max=self.cap) + self.first * t + self.second * x


CHANGES = {
    "a number": lambda drift: setattr(drift, "number", 0.7),
    "a cap that the trial paths do not reach": lambda drift: setattr(drift, "cap", 1.2),
    "a function": lambda drift: setattr(drift, "bend", torch.cos),
    "a weight": lambda drift: drift.net[0].weight.data.mul_(2),
    "what a tensor is made from": lambda drift: drift.raw.data.add_(0.5),
    "an array": lambda drift: drift.array.fill(3.0),
    "indices": lambda drift: drift.order.copy_(torch.tensor([1, 0])),
    "an alias": lambda drift: setattr(drift, "second", drift.first.detach().clone().requires_grad_()),
    "no_grad": lambda drift: setattr(drift, "hidden", True),
    "dropout": lambda drift: drift.train(),
    "a hook": lambda drift: drift.net.register_forward_hook(lambda module, x, out: 2 * out),
}


def built(drift, compile=True):
    options = {"steps": 4, "samples": 32, "replicates": 2, "variance_reduction": False, "compile": compile}
    return tq.EulerMaruyama(tq.SDE(drift, 0.8), square, **options)


def results(estimator, drift):
    torch.manual_seed(0)
    value = estimator(f64([1.0, 0.5]), 1.0, seed=0).value
    return value, *torch.autograd.grad(value, [*drift.parameters(), drift.first, drift.second], materialize_grads=True)


@pytest.mark.filterwarnings("ignore:The drift")
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_between_calls(change):
    drift = Drift()
    results(estimator := built(drift), drift)
    change(drift)
    results(estimator, drift)  # one that turns out to draw random numbers has then drawn some
    torch.testing.assert_close(results(estimator, drift), results(built(drift, False), drift))


def test_new_values_alone_take_no_recording(monkeypatch):
    drift = Drift()
    results(estimator := built(drift), drift)
    monkeypatch.setattr(Form, "_vetted", None)
    for name in ("a weight", "what a tensor is made from", "an array"):
        CHANGES[name](drift)
        torch.testing.assert_close(results(estimator, drift), results(built(drift, False), drift))


def test_a_later_hook_that_only_looks_sees_all_the_paths():
    drift, seen = Drift(), []
    results(estimator := built(drift), drift)
    drift.net[1].register_forward_hook(lambda module, x, out: seen.append(len(out)))
    results(estimator, drift)
    assert seen[-4:] == [64] * 4


def test_a_warm_estimator_can_be_copied():
    drift = Drift()
    wanted = results(estimator := built(drift), drift)
    twin = copy.deepcopy(estimator)
    torch.testing.assert_close(results(twin, twin.sde.drift), wanted)
