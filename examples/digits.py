"""Flow matching on scikit-learn's digits: a classifier's mean confidence, and fine-tuning toward it."""

import torch
from digit_models import Velocity, classifier, trained_flow
from matplotlib import pyplot
from shared import QUICK, save
from tqdm import tqdm, trange

import torchqmcsde as tq

STEPS, labels = 20, torch.arange(10)
model, judge = trained_flow(50 if QUICK else 3000), classifier()
original = Velocity()
original.load_state_dict(model.network.state_dict())


def confidence(x: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
    return judge(x).softmax(-1).gather(1, label[:, None])[:, 0]


def reward(**options: object) -> tq.diffusion.ExpectedReward:
    return tq.diffusion.ExpectedReward(model, confidence, steps=STEPS, eta=0, **options)


@torch.no_grad()
def report(title: str, axis: pyplot.Axes, pictures: pyplot.Axes) -> None:
    estimate = reward(samples=16 if QUICK else 256)(condition=labels, seed=0)
    low, high = estimate.interval()
    axis.errorbar(labels, estimate.value, (high - low) / 2, fmt="o", capsize=4, label=title)
    print(title, *(f"{value:.4f} ± {error:.4f}" for value, error in zip(estimate.value, estimate.stderr, strict=True)))
    images = model.sample(6, condition=labels, steps=STEPS, eta=0, seed=0).view(6, 10, 8, 8)
    images = torch.nn.functional.pad(images, (1, 1, 1, 1), value=-1)
    pictures.imshow(images.transpose(1, 2).reshape(60, 100), cmap="gray_r", vmin=-1, vmax=1)
    pictures.set(title=title, xticks=[], yticks=[])


figure, axes = pyplot.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
report("Before", axes[0, 0], axes[1, 0])

# Each class has directions of its own, so one class at a time gains the most. The pilot is not counted.
counts, seeds = ([32], 2) if QUICK else ([32, 128, 512, 2048], 32)
for points, name in (("iid", "iid noise"), ("sobol", "torchqmcsde")):
    errors = []
    for count in tqdm(counts, desc=name):
        estimator = reward(samples=count, replicates=1, points=points)
        with torch.no_grad():
            errors.append(torch.cat([estimator(condition=labels[8:9], seed=s).value for s in range(seeds)]).std())
    axes[0, 1].loglog([count * STEPS for count in counts], errors, "o-", label=name)

# Each class gets noise of its own, so that their errors average out in the loss.
objective = reward(samples=16, replicates=1, common_noise=False)
optimizer = torch.optim.Adam(model.parameters(), lr=1e-4)
for _ in trange(2 if QUICK else 150, desc="fine-tuning"):
    x, t, label = torch.randn(256, 64), torch.rand(256), torch.randint(10, (256,))
    penalty = (model.network(x, t, label) - original(x, t, label).detach()).square().mean()  # keeps the variety
    optimizer.zero_grad()
    (5 * penalty - objective(condition=labels).value.mean()).backward()
    optimizer.step()
report("After", axes[0, 0], axes[1, 1])

axes[0, 0].set(xlabel="class", ylabel="mean confidence, with 95% intervals", xticks=range(10))
axes[0, 1].set(xlabel="network calls, one for each path and step", ylabel="error in the mean confidence of class 8")
axes[0, 0].legend(), axes[0, 1].legend()
save(figure, "digits")
