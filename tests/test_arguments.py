import pytest
import torch

import torchqmcsde as tq
from tests.helpers import first, ou


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "eigenvalue -0.8.*positive semi-definite"),
        ({"correlation": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"correlation": [[2, 0], [0, 1]]}, "expected ones"),
        ({"correlation": 0.5}, "square"),
        ({"calculus": "Ito"}, "'Ito'; expected one of 'ito', 'stratonovich'"),
        ({"noise": "scalar"}, "'scalar'; expected one of"),
        ({"noise": "general"}, r"expected a \(d, m\) matrix"),
        ({"additive": "yes"}, "True or False"),
        ({"diffusion": float("nan")}, "diffusion holds nan"),
        ({"diffusion": None}, "diffusion is None"),
        ({"drift": 0.5}, r"drift is 0.5.*drift\(t, x\)"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tq.SDE(**{"drift": lambda t, x: x, "diffusion": 1.0} | options)


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (tq.SDE(lambda t, x: x, [1.0, 2.0]), "x0 has d=3"),
        (tq.SDE(lambda t, x: x, torch.ones(2, 3)), "x0 has d=3.*noise='diagonal'"),
        (tq.SDE(lambda t, x: x, 1.0, correlation=torch.eye(2)), "takes 3 Brownian motions"),
        (tq.SDE(lambda t, x: x, lambda t, x: x.diag_embed()), "noise='general'"),
        (tq.SDE(lambda t, x: x, lambda t, x: x, noise="general"), "noise='diagonal'"),
        (tq.SDE(lambda t, x: x, lambda t, x: x, additive=True), "depends on the state"),
    ],
)
def test_models_that_do_not_fit_the_start(sde, message):
    with pytest.raises(ValueError, match=message):
        tq.EulerMaruyama(sde, first, steps=2)(torch.ones(3), 1.0)


def test_a_convolution_is_told_to_flatten_the_batch():
    net, images = torch.nn.Conv2d(1, 1, 3, padding=1), torch.zeros(2, 1, 4, 4)
    with pytest.raises(ValueError, match=r"net\(x.flatten\(0, -4\)\).view_as\(x\)"):
        tq.sample(tq.SDE(lambda t, x: net(x), 1.0, state_dims=3), images, 1.0, steps=2, paths=4)
    flattened = tq.SDE(lambda t, x: net(x.flatten(0, -4)).view_as(x), 1.0, state_dims=3)
    assert tq.sample(flattened, images, 1.0, steps=2, paths=4).shape == (4, 2, 1, 4, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps is 0"),
        ({"steps": 2.5}, "steps is 2.5; expected an integer"),
        ({"steps": True}, "steps is True"),
        ({"steps": 10**9}, "from 1 to 1,048,576"),
        ({"samples": 2**30 + 1}, "add replicates"),
        ({"samples": -1}, "samples is -1"),
        ({"replicates": 0}, "replicates is 0"),
        ({"points": "halton"}, "'sobol', 'owen', 'iid'"),
        ({"check": None}, "check is None"),
        ({"sample": 10}, "sample"),
        ({"sde": lambda t, x: x}, "expected a tq.SDE"),
        ({"payoff": 3}, "payoff is 3"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tq.EulerMaruyama(**{"sde": ou(), "payoff": first, "steps": 2} | options)


@pytest.mark.parametrize("options", [{"levels": -1}, {"levels": 1000}, {"beta": 0}, {"beta": "1"}])
def test_bad_mstg_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        tq.MSTG(ou(), first, **options)


@pytest.mark.parametrize("seed", [1.5, "0", 2**64, torch.Generator()])
def test_bad_seeds(seed):
    with pytest.raises((ValueError, TypeError), match="seed is"):
        tq.MSTG(ou(), first)([1.0], 1.0, seed=seed)


def test_swapped_arguments_are_noticed():
    with pytest.warns(UserWarning, match=r"named \(x, t\)"):
        tq.SDE(lambda x, t: -x, 1.0)
