"""The ways of MPS and of CUDA's streams."""

import math
import types

import pytest
import torch

import torchqmcsde as tq
from tests import simulated_device
from tests.helpers import assert_right, first, normal_cdf, square
from torchqmcsde._devices import erfcx, log_ndtr

BROWNIAN = tq.SDE(lambda t, x: 0, 1.0)


@pytest.mark.parametrize("where", ["payoff", "library"])
def test_chunks_shrink_when_mps_runs_out_of_memory(device, monkeypatch, where):
    failures, normals = [], tq._points.base.Points.normals

    def allocate(paths):
        if paths > 600:
            failures.append(paths)
            raise RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB). Tried to allocate 1.00 GB.")

    def payoff(x):
        allocate(len(x) if where == "payoff" else 0)
        return square(x)

    if where == "library":
        limited = lambda points, block, *rest: allocate(block.rows) or normals(points, block, *rest)
        monkeypatch.setattr(tq._points.base.Points, "normals", limited)
    estimator = tq.EulerMaruyama(BROWNIAN, payoff, steps=2, samples=512, compile=False)
    assert_right(estimator(torch.zeros(1, device=device), 1.0, seed=0), 1.0, within=0.05)
    assert failures


@pytest.fixture
def like_mps(simulated, monkeypatch):
    monkeypatch.setattr(simulated_device.settings, "lacking", ("special_log_ndtr", "special_erfcx", "special_ndtri"))
    return simulated


@pytest.mark.parametrize(
    ("ours", "exact", "low"), [(log_ndtr, torch.special.log_ndtr, -60), (erfcx, torch.special.erfcx, -3)]
)
def test_special_functions_that_a_device_lacks(like_mps, ours, exact, low):
    x = torch.cat([torch.linspace(low, 9, 500), torch.tensor([0.0, 4.0])])
    here, there = x.double().requires_grad_(), x.to(like_mps).requires_grad_()
    for function, each in ((exact, here), (ours, there)):
        function(each).sum().backward()
    assert torch.allclose(ours(there).cpu().double(), exact(here), rtol=3e-5, atol=0)
    assert torch.allclose(there.grad.cpu().double(), here.grad, rtol=1e-3, atol=0)


def test_maxima_exits_and_jumps_need_no_special_function(like_mps):
    stopped = tq.FirstExit(lambda t, x: 1 - first(x), rate=lambda t, x: torch.ones_like(first(x)))
    mean_time = 4 * normal_cdf(1) - 3 + 2 * math.exp(-0.5) / math.sqrt(2 * math.pi)  # of min(tau, 1)
    counting = tq.SDE(lambda t, x: 0, 0.1, jumps=tq.Jumps(lambda t, x: 2 + 0 * first(x), lambda t, x, z: x + 1))
    cases = [
        (BROWNIAN, tq.RunningMax(lambda t, x: first(x), lambda top, x: top), math.sqrt(2 / math.pi)),
        (BROWNIAN, stopped, mean_time),
        (counting, first, 2.0),
    ]
    for sde, payoff, truth in cases:
        estimator = tq.EulerMaruyama(sde, payoff, steps=2, samples=256, variance_reduction=False)
        assert_right(estimator(torch.zeros(1, device=like_mps), 1.0, seed=0), truth, within=0.2)


def test_a_second_stream_reads_no_copy_that_the_first_began(simulated, monkeypatch):
    """Each copy from the host belongs to its stream, and may be unfinished for any other."""
    stream, owners, early, run = types.SimpleNamespace(name="first"), {}, [], simulated_device._run

    def tracked(operation, *args, **kwargs):
        result = run(operation, *args, **kwargs)
        for each in simulated_device.tensors_in(args):
            if isinstance(each, simulated_device.Simulated):
                owner, _ = owners.setdefault(each.host.untyped_storage().data_ptr(), (stream.name, each))
                if owner != stream.name and each.numel():
                    early.append(operation)
        return result

    monkeypatch.setattr(torch.simulated, "current_stream", lambda device: stream.name, raising=False)
    estimator = tq.EulerMaruyama(tq.SDE(lambda t, x: -x, lambda t, x: 0.3), square, steps=5, samples=64, replicates=1)
    estimator.tune(torch.ones(1, device=simulated), 1.0)
    monkeypatch.setattr(simulated_device, "_run", tracked)
    values = []
    for stream.name in ("first", "second"):
        values.append(float(estimator(torch.ones(1, device=simulated), 1.0, seed=0)))
    assert owners and not early
    assert values[0] == values[1]
