"""Fine-tune a diffusion model toward a reward, by backpropagating through its sampler."""

import copy

import torch
from matplotlib import pyplot
from shared import QUICK, reward, ring, save, trained_model
from tqdm import trange

import torchqmcsde as tq

model = trained_model()
original = copy.deepcopy(model).requires_grad_(False)
objective = tq.diffusion.ExpectedReward(model, reward, steps=24, samples=256, replicates=1)
optimizer, history = torch.optim.Adam(model.parameters(), lr=3e-4), []
for step in trange(3 if QUICK else 300, desc="fine-tuning"):
    if step % 100 == 0:
        objective.tune()  # the plan ages as the network moves
    expected = objective().value
    # A penalty on noised data keeps the network near the original, and so the samples on the blobs.
    t = torch.rand(256, 1).square().clamp(min=1e-3)
    x = model.schedule.alpha(t) * ring(256) + model.schedule.sigma(t) * torch.randn(256, 2)
    penalty = (model.network(x, t) - original.network(x, t)).square().mean()
    optimizer.zero_grad()
    (4 * penalty - expected).backward()
    optimizer.step()
    history.append(expected.item())

figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
with torch.no_grad():
    for axis, (title, each) in zip(axes, {"Before": original, "After": model}.items(), strict=False):
        axis.scatter(*each.sample(2048, seed=0).T, s=4, alpha=0.5)
        axis.set(title=title, aspect="equal", xlim=(-2.5, 2.5), ylim=(-2.5, 2.5))
        print(f"{title}:", tq.diffusion.ExpectedReward(each, reward, samples=16 if QUICK else 256)(seed=0))
axes[2].plot(history)
axes[2].set(title="Expected reward", xlabel="optimizer step")
save(figure, "diffusion_finetune")
