"""compile=True. Each graph takes seconds to build, so most cases only trace, and two go through the real backend."""

import copy
import functools

import pytest
import torch
from torch import nn
from torch._dynamo.utils import counters

import torchqmcsde as tq
from tests.helpers import f64, first, square


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.kappa = nn.Parameter(f64([0.5, 1.0]))

    def forward(self, t, x):
        return 0.2 * (x + t).flip(-1).sin() - self.kappa * x


def value_and_gradient(estimator, seed):
    value = estimator(f64([1.0, 0.5]), 1.0, seed=seed).value
    return torch.cat([value.detach()[None], *torch.autograd.grad(value, estimator.sde.drift.kappa)])


def check_against_eager(kind, diffusion, payoff=square, **options):
    sde = tq.SDE(Drift(), diffusion, additive=kind is tq.MSTG)
    eager, compiled = (kind(sde, payoff, samples=512, replicates=4, compile=flag, **options) for flag in (False, True))
    before = counters["stats"]["unique_graphs"], sum(counters["graph_break"].values())
    assert torch.allclose(value_and_gradient(compiled, 0), value_and_gradient(eager, 0), rtol=1e-10)
    graphs = counters["stats"]["unique_graphs"]
    assert before[0] < graphs <= before[0] + 12 and before[1] == sum(counters["graph_break"].values())
    with torch.no_grad():
        sde.drift.kappa.mul_(1.01)
    for seed in (1, 2):
        assert torch.allclose(value_and_gradient(compiled, seed), value_and_gradient(eager, seed), rtol=1e-10)
    assert counters["stats"]["unique_graphs"] == graphs
    copy.deepcopy(compiled)


@pytest.mark.parametrize(
    ("kind", "diffusion", "options"),
    [
        (tq.EulerMaruyama, 0.5, {"steps": 12, "chunk_size": 200}),
        (tq.FixedGrid, 0.5, {"steps": 6, "scheme": "adams"}),
        (tq.Multilevel, lambda t, x: 0.3 * x.flip(-1).cos(), {"steps": 2, "levels": 2}),
        (tq.MSTG, 0.5, {"chunk_size": 200, "levels": 3}),
        (tq.MSTG, lambda t, x: 1 + t, {"levels": 3, "payoff": tq.RunningCost(lambda t, x: square(x))}),
    ],
)
def test_traced_steps_equal_eager_ones_and_are_traced_once(kind, diffusion, options, monkeypatch):
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="eager"))
    check_against_eager(kind, diffusion, **options)


def test_the_real_backend_gives_the_same_gradients():
    check_against_eager(tq.EulerMaruyama, 0.5, steps=6)


@torch.no_grad()
def test_the_real_backend_keeps_short_gaps_in_float32():
    sde = tq.SDE(lambda t, x: 0.1 * x.sin() - 1e-3 * x, 0.5)
    values = [
        tq.MSTG(sde, first, levels=1, samples=1 << 14, compile=flag, check=False)([1.0], 1.0, seed=0)
        for flag in (False, True)
    ]
    assert float(values[1]) == pytest.approx(float(values[0]), abs=1e-6)
