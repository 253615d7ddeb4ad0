"""Whole training runs against a plain loop with randn: the loss after a given CPU time.

For each time, both sides get the same search over paths and learning rate, with a decay to 0 over that time. The best
setting then runs on five new seeds. Our pilot counts as training time.
"""

import argparse
import math
import statistics
import time
import warnings
from functools import partial

import numpy as np
import torch
from common import options, panels, save, table
from tqdm import tqdm
from training_tasks import TASKS, Task, market_prices

import torchqmcsde as tq

SECONDS = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0]
PATHS, RATES = [16, 64, 256, 1024, 4096], [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
SIDES = {"torchqmcsde": lambda task, paths: task.ours(paths), "randn": lambda task, paths: partial(task.plain, paths)}


def trained(kind: type[Task], side: str, seconds: float, setting: tuple[int, int], seed: int) -> float:
    torch.manual_seed(seed)
    task = kind()
    optimizer, mean = torch.optim.Adam(task.net.parameters(), betas=(0.9, 0.99)), SIDES[side](task, PATHS[setting[0]])
    began = time.process_time()
    try:
        while (done := (time.process_time() - began) / seconds) < 1:
            optimizer.param_groups[0]["lr"] = RATES[setting[1]] * min(20 * done + 0.1, 1 - done)
            optimizer.zero_grad()
            task.loss(mean()).backward()
            optimizer.step()
        return min(math.inf, task.judged())
    except FloatingPointError:
        return math.inf


def searched(kind: type[Task], side: str, seconds: float, best: tuple[int, int]) -> tuple[int, int]:
    """Downhill on the grid of settings, from the best for half the time."""
    losses: dict[tuple[int, int], float] = {}
    while True:
        around = [(best[0] + i, best[1] + j) for i, j in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
        for each in around:
            if each not in losses and 0 <= each[0] < len(PATHS) and 0 <= each[1] < len(RATES):
                losses[each] = trained(kind, side, seconds, each, seed=100)
        if (found := min(losses, key=losses.__getitem__)) == best:
            return best
        best = found


def main(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", tq.ConvergenceWarning)
    times, seeds = ([0.02], 1) if arguments.quick else (SECONDS, 5)
    names = arguments.only[-1:] if arguments.quick else arguments.only
    figure, axes = panels(len(names), 3)
    if "volatility" in names:
        market_prices()
    for name, axis in zip(names, axes, strict=True):
        curves, rows = {}, []
        for side in SIDES:
            best, runs = (2, 2), []
            for seconds in tqdm(times, leave=False, disable=None):
                best = best if arguments.quick else searched(TASKS[name], side, seconds, best)
                runs.append([trained(TASKS[name], side, seconds, best, seed) for seed in range(seeds)])
                rows.append((side, seconds, PATHS[best[0]], RATES[best[1]], f"{statistics.median(runs[-1]):.4g}"))
            curves[side] = np.median(runs, 1)
            axis.loglog(times, curves[side], "o-", label=side)
            axis.fill_between(times, np.min(runs, 1), np.max(runs, 1), alpha=0.2)
        axis.set(title=name, xlabel="CPU seconds", ylabel="loss")
        axis.legend()
        table(f"{name}: the median of {seeds} seeds", ["side", "seconds", "paths", "learning rate", "loss"], rows)
        ours, goal = np.minimum.accumulate(curves["torchqmcsde"]), curves["randn"][-1]
        needed = np.exp(np.interp(-np.log(goal), -np.log(ours), np.log(times), right=math.inf))
        print(f"\nWe reach the plain loop's last loss after {needed:.3g} s: {times[-1] / needed:.3g} times sooner.")
    save(figure, "training")


if __name__ == "__main__":
    main(options(__doc__, list(TASKS)))
