import math

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchqmcsde as tq
from tests.helpers import assert_mean, f64
from torchqmcsde.interop._wavelets import integrals

fractions = st.floats(0, 1)


def motion(size=(8, 2), seed=0, **options):
    return tq.interop.SobolBrownian(-1.0, 2.0, size, seed=seed, **{"dtype": torch.float64} | options)


@given(st.lists(fractions, min_size=3, max_size=3))
def test_intervals_add_up(shares):
    a, b, c = (3 * share - 1 for share in shares)  # in any order
    bm = motion()
    (left, left_area), (right, right_area), (whole, area) = (
        bm(*ends, return_U=True) for ends in [(a, b), (b, c), (a, c)]
    )
    assert torch.allclose(left + right, whole, rtol=0, atol=1e-9)
    assert torch.allclose(left_area + right_area + (c - b) * left, area, rtol=0, atol=1e-9)
    assert torch.allclose(bm(c) - bm(a), whole, rtol=0, atol=1e-9)
    assert torch.equal(motion()(a, c), bm(a, c))


@given(st.lists(fractions, min_size=4, max_size=4))
def test_the_covariance_is_exactly_brownian(ends):
    (a, b), (c, d) = sorted(ends[:2]), sorted(ends[2:])
    (keys, weights), (other_keys, others) = integrals(a, b), integrals(c, d)
    _, mine, theirs = np.intersect1d(keys, other_keys, return_indices=True)
    assert weights[0, mine] @ others[0, theirs] == pytest.approx(max(0, min(b, d) - max(a, c)), abs=1e-10)
    h = b - a
    assert weights @ weights.T == pytest.approx(np.array([[h, h * h / 2], [h * h / 2, h**3 / 3]]), abs=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("h", [1.0, 1e-2, 7e-7])
def test_the_law_of_an_interval_of_any_length(h, dtype, device):
    w, u = motion((16384, 2), dtype=dtype, device=device)(0.3, 0.3 + h, return_U=True)
    assert w.dtype == dtype and w.device.type == device.type
    z = torch.cat([w / h**0.5, (u / h - w / 2) / (h / 12) ** 0.5], 1)
    assert_mean(z[:, :, None] * z[:, None], torch.eye(4), within=0.08)
    assert_mean(z**4, 3.0, within=0.6)


class Reverting(nn.Module):
    noise_type = "diagonal"

    def __init__(self, calculus="ito"):
        super().__init__()
        self.sde_type, self.kappa = calculus, nn.Parameter(torch.tensor(1.0))

    def f(self, t, y):
        return -self.kappa * y

    def g(self, t, y):
        return torch.full_like(y, 0.5)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"dt": 0.1, "adaptive": True, "atol": 1e-3, "rtol": 1e-3}])
def test_the_default_solver_beats_independent_paths(options):
    with torch.no_grad():
        bm = tq.interop.SobolBrownian(0, 1, (1024, 1), seed=0)
        y = torchsde.sdeint(Reverting(), torch.ones(1024, 1), torch.tensor([0.0, 1.0]), bm=bm, **options)[-1]
    assert y.mean().item() == pytest.approx(math.exp(-1), abs=1.5e-3)  # a seventh of one iid standard error
    assert y.var().item() == pytest.approx(-math.expm1(-2) / 8, rel=0.04)


@pytest.mark.parametrize(
    ("calculus", "method"), [("ito", None), ("stratonovich", None), ("stratonovich", "reversible_heun")]
)
def test_the_adjoint_matches_backpropagation(calculus, method):
    model, gradients = Reverting(calculus).double(), []
    for solve in (torchsde.sdeint, torchsde.sdeint_adjoint):
        y = solve(model, f64([[1.0]] * 8), f64([0, 0.25, 0.5]), bm=motion((8, 1)), dt=1 / 128, method=method)
        gradients.append(torch.autograd.grad(y.square().sum(), model.kappa)[0].item())
    assert gradients[1] == pytest.approx(gradients[0], rel=0.02)


def test_thousands_of_queries_need_no_recursion():
    bm, times = motion((2,)), np.linspace(-1, 2, 3001)
    assert torch.allclose(sum(map(bm, times[:-1], times[1:])), bm(-1, 2))


def test_the_noise_sampler_follows_k_diffusions_convention():
    x, top = torch.empty(4096, 1, 2, 2), torch.tensor(14.6)
    sampler = tq.interop.noise_sampler(x, top, seed=0)
    long, short, last = sampler(top + 1e-6, top - 4), sampler(top, top - 1), sampler(torch.tensor(0.03), 0.0)
    assert long.shape == x.shape and long.dtype == x.dtype
    products = torch.stack([long * long, short * short, last * last, long * short, long * last], -1)
    assert_mean(products, [1, 1, 1, 0.5, 0], within=0.15)
    assert sampler(1.5, 0.5).mean(0).abs().max() < 0.2 / 64
    assert sampler(top.bfloat16(), top / 2).isfinite().all()
    assert not sampler(1.0, 1.0).any()
    assert tq.interop.noise_sampler(x.half(), top)(2.0, 1.0).dtype == torch.float16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: motion()(0.0, 2.1), "tb is 2.1"),
        (lambda: motion()(0.0, math.nan), "finite"),
        (lambda: motion()(0.0, 1.0, return_A=True), "srk"),
        (lambda: tq.interop.SobolBrownian(1, 0, (2, 2)), "t0 < t1"),
        (lambda: motion((0, 2)), "size"),
        (lambda: motion(4), "size"),
        (lambda: motion(dtype=torch.int32), "dtype"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def item_means(problems, layout, seed, hint):
    """Of a smooth function of each of several problems' 64 paths."""
    bm = tq.interop.SobolBrownian(0, 1, (64 * problems, 1), seed=seed, **hint)
    values = (bm(0, 0.5) / 2 + bm(0.5, 1)).tanh()
    return values.view(64, -1).mean(0) if layout == "tiled" else values.view(-1, 64).mean(1)


@pytest.mark.parametrize("problems", [2, 3, 64])
@pytest.mark.parametrize("layout", ["tiled", "interleaved"])
def test_no_layout_is_worse_than_independent_paths_and_a_given_one_is_far_better(layout, problems):
    plain = (0.625**0.5 * torch.randn(1 << 16)).tanh().var() / 64
    for hint, most in (({}, 1.4), ({"paths": 64, "layout": layout}, 1 / 20)):
        means = torch.stack([item_means(problems, layout, seed, hint) for seed in range(96)])
        assert means.square().mean() < most * plain


def test_problems_do_not_share_their_noise():
    noise = tq.interop.noise_sampler(torch.empty(512, 2), 10.0, paths=256, layout="tiled", seed=0)(2.0, 1.0)
    assert noise.view(256, 2, 2).mean(0).abs().max() < 0.08 and not torch.equal(noise[0], noise[1])
    with pytest.raises(ValueError, match="paths is 5, but there are 8 rows"):
        motion(paths=5)


def test_noise_from_refuses_what_it_cannot_serve():
    with tq.interop.noise_from(torch.zeros(4, 3)):
        assert not torch.randn_like(torch.ones(8, 1, dtype=torch.float64)).any()
        with pytest.raises(ValueError, match="has 4 rows"):
            torch.randn(3, 1)
        with pytest.raises(ValueError, match="larger shape"):
            torch.randn(size=(4, 2))
