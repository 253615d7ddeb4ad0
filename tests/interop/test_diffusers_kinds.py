"""Each kind of network and scheduler is called as its pipeline calls it, or is refused."""

import diffusers
import pytest
import torch

import torchqmcsde as tq
from tests.interop.test_diffusers import dit, unet

SIZES = {"sample_size": 4, "patch_size": 2, "in_channels": 4, "num_attention_heads": 2, "attention_head_dim": 8}


def pixart():
    widths = {"cross_attention_dim": 16, "caption_channels": 6, "use_additional_conditions": False}
    return diffusers.PixArtTransformer2DModel(**SIZES, **widths, out_channels=8, num_layers=1)


def auraflow():
    widths = {"joint_attention_dim": 6, "caption_projection_dim": 16, "pos_embed_max_size": 4}
    return diffusers.AuraFlowTransformer2DModel(**SIZES, **widths, num_mmdit_layers=1, num_single_dit_layers=1)


def sana():
    widths = {"num_cross_attention_heads": 2, "cross_attention_head_dim": 8, "cross_attention_dim": 16}
    options = {"caption_channels": 6, "out_channels": 4, "num_layers": 1, "timestep_scale": 0.5}
    return diffusers.SanaTransformer2DModel(**SIZES, **widths, **options)


def sd3():
    widths = {"joint_attention_dim": 6, "caption_projection_dim": 16, "pooled_projection_dim": 5}
    return diffusers.SD3Transformer2DModel(**SIZES, **widths, out_channels=4, num_layers=1)


def lumina():
    widths = {"hidden_size": 12, "num_attention_heads": 2, "num_kv_heads": 1, "cap_feat_dim": 6, "multiple_of": 4}
    depths = {"num_layers": 1, "num_refiner_layers": 1, "axes_dim_rope": (2, 2, 2)}
    return diffusers.Lumina2Transformer2DModel(sample_size=4, in_channels=4, **widths, **depths)


# With what the pipeline makes of the scheduler's timestep, the sign that it gives the output, and other conditions.
NETWORKS = {
    "pixart": (pixart, lambda t: t, 1, {}),
    "auraflow": (auraflow, lambda t: t / 1000, 1, {}),
    "sana": (sana, lambda t: t * 0.5, 1, {}),
    "sd3": (sd3, lambda t: t, 1, {"pooled_projections": torch.ones(2, 5)}),
    "lumina": (lumina, lambda t: 1 - t / 1000, -1, {"encoder_attention_mask": torch.ones(2, 3, dtype=torch.bool)}),
}


@torch.no_grad()
@pytest.mark.parametrize("name", NETWORKS)
def test_a_transformer_is_called_as_in_its_pipeline(name):
    torch.manual_seed(0)
    build, timestep, sign, more = NETWORKS[name]
    network, scheduler = build().eval(), diffusers.FlowMatchEulerDiscreteScheduler()
    text, empty = torch.randn(2, 3, 6), torch.zeros(2, 3, 6)
    model = tq.interop.from_diffusers(network, scheduler, guidance_scale=2, unconditional=empty[:1])
    x = torch.randn(2, 4, 4, 4)
    scheduler.set_timesteps(4)
    for t, sigma in zip(scheduler.timesteps, scheduler.sigmas, strict=False):
        wanted, plain = (
            network(x, encoder_hidden_states=each, timestep=timestep(t).expand(2), **more).sample[:, :4]
            for each in (text, empty)
        )
        velocity = model.network(x, sigma.expand(2), text, **more)
        assert torch.allclose(velocity, sign * (plain + 2 * (wanted - plain)), atol=1e-4)


def test_pixart_has_no_null_class():
    with pytest.raises(ValueError, match="unconditional is None"):
        tq.interop.from_diffusers(pixart(), diffusers.DDPMScheduler(), guidance_scale=3)


@torch.no_grad()
def test_a_compiled_network():
    network, scheduler, labels = unet(num_class_embeds=3), diffusers.DDPMScheduler(), torch.tensor([0, 2])
    models = [tq.interop.from_diffusers(each, scheduler) for each in (network, torch.compile(network, backend="eager"))]
    with torch.compiler.set_stance("force_eager"):  # tracing a UNet is slow, and only the wrapper matters here
        plain, compiled = (model.sample(2, condition=labels, steps=4, seed=0) for model in models)
    assert torch.allclose(plain, compiled)


@torch.no_grad()
@pytest.mark.parametrize("options", [{}, {"prediction_type": "v_prediction", "sigma_data": 0.8}])
def test_edms_multistep_scheduler(options):
    network, scheduler = dit(), diffusers.EDMDPMSolverMultistepScheduler(**options)
    scheduler.set_timesteps(60)
    x = start = torch.randn(2, 2, 4, 4) * scheduler.init_noise_sigma
    labels = torch.tensor([0, 3])
    for t in scheduler.timesteps:
        x = scheduler.step(network(scheduler.scale_model_input(x, t), t.expand(2), labels).sample[:, :2], t, x)[0]
    model = tq.interop.from_diffusers(network, scheduler)
    ours = model.sample(1, start, model.schedule.t_max, condition=labels, steps=64, eta=0)[0]
    assert (ours - x).std() < 0.025 * x.std()


def test_what_has_not_been_checked_is_refused():
    with torch.device("meta"):
        unknown = diffusers.LuminaNextDiT2DModel(num_layers=1, num_kv_heads=8)
    with pytest.raises(ValueError, match="LuminaNextDiT2DModel; expected a denoiser whose use of time is known"):
        tq.interop.from_diffusers(unknown, diffusers.FlowMatchEulerDiscreteScheduler())
    with pytest.raises(ValueError, match="single stage"):
        tq.interop.from_diffusers(unet(), diffusers.HeliosScheduler())
    with pytest.raises(ValueError, match="use_flow_sigmas=True"):
        tq.interop.from_diffusers(unet(), diffusers.UniPCMultistepScheduler(prediction_type="flow_prediction"))
