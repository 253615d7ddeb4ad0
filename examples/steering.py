"""Steers google/ddpm-cifar10-32 toward red images, beside best-of-N with as many network calls.

It downloads the model, and takes about ten minutes on one core. With --quick it steers a flow toward a digit instead.
"""

import torch
from matplotlib import pyplot
from shared import QUICK, save
from torch import Tensor

import torchqmcsde as tq

PATHS, STEPS, RUNS = (32, 20, 2) if QUICK else (16, 20, 8)

if QUICK:
    from digit_models import classifier, trained_flow

    model, judge, condition = trained_flow(100), classifier(), torch.tensor([3])
    reward = lambda x: 2 * judge(x)[:, 3]
    picture = lambda x: x.view(8, 8, 1).expand(8, 8, 3)
else:
    import diffusers

    name, condition = "google/ddpm-cifar10-32", None
    unet, scheduler = diffusers.UNet2DModel.from_pretrained(name), diffusers.DDPMScheduler.from_pretrained(name)
    model = tq.interop.from_diffusers(unet.eval(), scheduler)
    reward = lambda x: 20 * (x[:, 0] - x[:, 2]).mean((1, 2)).tanh()
    picture = lambda x: x.permute(1, 2, 0)


def best(samples: Tensor) -> Tensor:
    samples = samples.view(-1, *model.shape)
    return samples[reward(samples).argmax()]


with torch.no_grad():
    options = {"condition": condition, "steps": STEPS}
    winners = {
        "best of N": [best(model.sample(PATHS, seed=seed, points="iid", **options)) for seed in range(RUNS)],
        "steered": [best(model.steer(reward, PATHS, seed=seed, **options).states) for seed in range(RUNS)],
    }

figure, axes = pyplot.subplots(2, RUNS, figsize=(1.5 * RUNS + 0.5, 3.8), layout="constrained")
for row, (title, samples) in zip(axes, winners.items(), strict=True):
    rewards = reward(torch.stack(samples))
    print(f"{title}: the best of {PATHS} earns {rewards.mean():.2f} ± {rewards.std() / RUNS**0.5:.2f}")
    for axis, sample, earned in zip(row, samples, rewards, strict=True):
        axis.imshow((picture(sample).clamp(-1, 1) + 1) / 2)
        axis.set(title=f"{earned:.1f}", xticks=[], yticks=[])
    row[0].set_ylabel(title)
save(figure, "steering")
