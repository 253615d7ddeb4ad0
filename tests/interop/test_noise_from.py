"""Every way to draw normals gets the given noise, or is refused."""

import math

import diffusers
import pytest
import torch
from torch import distributions, nn

import torchqmcsde as tq
from tests.helpers import assert_mean

ONES = torch.ones(4, 2)
DRAWS = {
    "rsample": (lambda: distributions.Normal(ONES, 2.0).rsample(), lambda z: 1 + 2 * z),
    "sample": (lambda: distributions.Normal(ONES[0], 2.0).sample((4,)), lambda z: 1 + 2 * z),
    "multivariate": (lambda: distributions.MultivariateNormal(ONES, 4 * torch.eye(2)).rsample(), lambda z: 1 + 2 * z),
    "lognormal": (lambda: distributions.LogNormal(0 * ONES, 1.0).rsample(), torch.exp),
    "normal of tensors": (lambda: torch.normal(ONES, 2 * ONES), lambda z: 1 + 2 * z),
    "normal of a mean": (lambda: torch.normal(mean=ONES), lambda z: 1 + z),
    "normal of a size": (lambda: torch.normal(1.0, 2.0, (4, 2)), lambda z: 1 + 2 * z),
    "normal_": (lambda: torch.empty(4, 2).normal_(1, std=2), lambda z: 1 + 2 * z),
    "log_normal_": (lambda: torch.empty(4, 2).log_normal_(0, 1), torch.exp),
    "out": (lambda: [out := torch.empty(0), torch.randn(4, 2, out=out)][0], lambda z: z),
    "complex": (lambda: torch.view_as_real(torch.randn(4, dtype=torch.complex64)), lambda z: z / math.sqrt(2)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_each_way_to_draw(name):
    z, (draw, expected) = torch.randn(4, 2), DRAWS[name]
    with tq.interop.noise_from(z):
        found = draw()
    assert torch.allclose(found, expected(z), atol=1e-6)


def test_gradients_pass_through_rsample():
    z, scale = torch.randn(4, 2, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    with tq.interop.noise_from(z):
        distributions.Normal(ONES, scale).rsample().sum().backward()
    assert (z.grad == 2).all() and torch.isclose(scale.grad, z.sum())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_cannot_be_served_is_refused():
    scripted = torch.jit.CompilationUnit("def noisy(x):\n    return torch.randn_like(x)\n").noisy
    for draw in (lambda: scripted(ONES), lambda: nn.Embedding(4, 2)):
        with pytest.raises(ValueError, match="cannot supply"), tq.interop.noise_from(torch.randn(4, 64)):
            draw()
    with tq.interop.noise_from(torch.randn(4, 64)):
        torch.randn(4, generator=torch.Generator().manual_seed(1))
        with pytest.raises(ValueError, match="expected one shape"):
            torch.randn(8, generator=torch.Generator().manual_seed(1))
        torch.manual_seed(3)
        assert not torch.randn(4).equal(torch.randn(4))
        torch.manual_seed(3)
        with pytest.raises(ValueError, match="called again"):
            torch.randn(4)


def test_a_generator_repeats_only_once_it_is_seeded_again():
    z, generator = torch.randn(4, 2), torch.Generator()
    with tq.interop.noise_from(z):
        for _ in range(2):
            generator.manual_seed(5)
            assert torch.stack([torch.randn(4, generator=generator) for _ in range(2)], 1).equal(z)


@pytest.mark.filterwarnings("ignore:Should have t")
@pytest.mark.parametrize("kind", [diffusers.CosineDPMSolverMultistepScheduler, diffusers.DPMSolverSDEScheduler])
def test_a_scheduler_with_a_brownian_tree(kind):
    def run(paths=8192):
        scheduler = kind(prediction_type="v_prediction")
        scheduler.set_timesteps(4)
        x = torch.randn(paths, 1) * scheduler.init_noise_sigma
        for t in scheduler.timesteps:
            x = scheduler.step(-0.3 * scheduler.scale_model_input(x, t), t, x).prev_sample
        return x.square()

    torch.manual_seed(0)
    plain = run()
    with tq.interop.noise_from(torch.randn(8192, 600)):
        ours = run()
    assert_mean((ours - plain) / plain.mean(), 0.0, within=0.15)
