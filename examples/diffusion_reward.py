"""Train a score network on 2-D data, sample it, and estimate a reward with iid and with Sobol' points."""

import torch
from matplotlib import pyplot
from shared import QUICK, reward, save, trained_model
from tqdm import tqdm

import torchqmcsde as tq

STEPS = 24
model = trained_model().requires_grad_(False)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
samples = model.sample(2048, steps=STEPS, seed=0)
left.scatter(*samples.T, c=reward(samples), s=4)
left.set(title="Samples, coloured by reward", aspect="equal")

truth = tq.diffusion.ExpectedReward(model, reward, steps=STEPS, samples=32 if QUICK else 16384)(seed=99)
print("Expected reward:", truth)
sizes = [16, 64] if QUICK else [64, 256, 1024, 4096]
for points, label in (("iid", "iid points"), ("sobol", "torchqmcsde")):
    errors = []
    for size in tqdm(sizes, desc=label):
        estimator = tq.diffusion.ExpectedReward(model, reward, steps=STEPS, samples=size, replicates=1, points=points)
        values = torch.stack([estimator(seed=seed).value for seed in range(2 if QUICK else 32)])
        errors.append((values - truth.value).square().mean().sqrt().item())
    right.loglog([STEPS * size for size in sizes], errors, "o-", label=label)
    print(f"{label}: RMSE {errors[-1]:.1e} with {sizes[-1]} paths")
right.set(title="Error of the expected reward", xlabel="network calls (paths x steps), after the pilot", ylabel="RMSE")
right.legend()
save(figure, "diffusion_reward")
