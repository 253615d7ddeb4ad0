from types import SimpleNamespace

import diffusers
import pytest
import torch

import torchqmcsde as tq
from tests.helpers import assert_mean


def unet(**options):
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [8]}
    sizes = {"sample_size": 4, "in_channels": 1, "out_channels": 1, "layers_per_block": 1, "norm_num_groups": 2}
    return diffusers.UNet2DModel(**blocks | sizes | options)


class Ideal:
    """The best network for data N(0.5, 0.3^2), in terms of the scheduler's own table."""

    config = unet().config

    def __init__(self, scheduler):
        self.scheduler = scheduler

    def __call__(self, x, t):
        table, index = self.scheduler.alphas_cumprod, t.long().clamp(max=998)
        square = table[index].lerp(table[index + 1], t - index).view(-1, 1, 1, 1)
        data = 0.5 + 0.09 * square.sqrt() * (x - 0.5 * square.sqrt()) / (1 - 0.91 * square)
        noise = (1 - square).sqrt() * (x - 0.5 * square.sqrt()) / (1 - 0.91 * square)
        outputs = {"epsilon": noise, "sample": data, "v_prediction": square.sqrt() * noise - (1 - square).sqrt() * data}
        return SimpleNamespace(sample=outputs[self.scheduler.config.prediction_type])


@pytest.mark.parametrize(
    "scheduler",
    [
        diffusers.DDPMScheduler(),
        diffusers.DDPMScheduler(beta_schedule="squaredcos_cap_v2", prediction_type="sample"),
        diffusers.DDIMScheduler(
            beta_schedule="scaled_linear", prediction_type="v_prediction", rescale_betas_zero_snr=True
        ),
        diffusers.EulerAncestralDiscreteScheduler(prediction_type="v_prediction", rescale_betas_zero_snr=True),
    ],
)
def test_an_ideal_network_gives_its_data(scheduler):
    samples = tq.interop.from_diffusers(Ideal(scheduler), scheduler).sample(256, steps=40, seed=0)
    assert samples.shape == (256, 1, 4, 4)
    assert [samples.mean().item(), samples.std().item()] == pytest.approx([0.5, 0.3], abs=0.008)


@torch.no_grad()
def test_a_real_unet_agrees_with_the_schedulers_own_loop():
    network, scheduler = (
        unet(),
        diffusers.DDIMScheduler(prediction_type="sample", clip_sample=False, timestep_spacing="trailing"),
    )
    for name, parameter in network.named_parameters():
        if "time_emb_proj.weight" in name:
            parameter.zero_()  # untrained, it would swing from one timestep to the next
    network.conv_out.weight.mul_(0.3), network.conv_out.bias.fill_(0.4)
    ours = tq.interop.from_diffusers(network, scheduler).sample(128, steps=40, seed=0)
    scheduler.set_timesteps(100)
    x = torch.randn(128, 1, 4, 4)
    noise = tq.interop.SobolBrownian(0, 100, x.shape, seed=0)
    for index, t in enumerate(scheduler.timesteps):
        x = scheduler.step(network(x, t).sample, t, x, eta=1.0, variance_noise=noise(index, index + 1)).prev_sample
    assert_mean((ours - x).mean((1, 2, 3)), 0.0, within=0.05, slack=0.01)


@pytest.mark.parametrize(
    ("options", "scheduler", "condition"),
    [
        ({"num_class_embeds": 3}, diffusers.DDPMScheduler(prediction_type="v_prediction"), torch.tensor([0, 2])),
        ({"num_class_embeds": 3, "out_channels": 2}, diffusers.DDPMScheduler(), {"class_labels": torch.tensor([0, 2])}),
        ({"time_embedding_type": "fourier"}, diffusers.ScoreSdeVeScheduler(sigma_max=10.0), None),
    ],
)
def test_gradients_reach_a_real_unet(options, scheduler, condition):
    network = unet(**options)
    model = tq.interop.from_diffusers(network, scheduler)
    reward = tq.diffusion.ExpectedReward(model, lambda x, *_, **__: x.mean((1, 2, 3)), steps=6, samples=2, replicates=2)
    value = reward(condition=condition, seed=0).value
    assert value.shape == (() if condition is None else (2,))
    value.sum().backward()
    network.conv_out.bias.data[0] += 1e-2
    change = (reward(condition=condition, seed=0).value - value).sum().item()
    assert network.conv_out.bias.grad[0].item() == pytest.approx(change / 1e-2, rel=0.05)


def test_a_half_precision_unet():
    network, scheduler = unet(), diffusers.DDPMScheduler(prediction_type="v_prediction")
    full = tq.interop.from_diffusers(network, scheduler).sample(2, steps=12, seed=0)
    half = tq.interop.from_diffusers(network.bfloat16(), scheduler).sample(2, steps=12, seed=0)
    assert half.dtype == torch.float32 and torch.allclose(half, full, atol=0.2)


def test_what_is_refused():
    with pytest.raises(ValueError, match="alphas_cumprod"):
        tq.interop.from_diffusers(unet(), diffusers.FlowMatchEulerDiscreteScheduler())
    with pytest.raises(ValueError, match="whole timesteps"):
        tq.interop.from_diffusers(unet(time_embedding_type="learned", num_train_timesteps=9), diffusers.DDPMScheduler())
    with pytest.raises(ValueError, match="from_diffusers"):
        tq.diffusion.Model(unet(), tq.diffusion.VP(), (1, 4, 4)).sample(2)
