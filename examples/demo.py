"""Four problems, each by one call to tq.expectation, beside its known value."""

import math
import time
from typing import Any

import torch

import torchqmcsde as tq


def show(name: str, known: float, sde: tq.SDE, payoff: Any, x0: Any, t1: float, rtol: float) -> None:
    began = time.perf_counter()
    estimate = tq.expectation(sde, payoff, torch.as_tensor(x0, dtype=torch.float64), t1, rtol=rtol, seed=0)
    low, high = estimate.interval()
    print(f"{name:<22}{estimate:14.7g}{(high - low) / 2:11.1e}{known:14.7g}{time.perf_counter() - began:9.2f}")


def main() -> None:
    torch.set_num_threads(1)
    print(f"{'problem':<22}{'estimate':>14}{'± at 95%':>11}{'known':>14}{'seconds':>9}")
    for problem, rtol in ((tq.problems.paper_basket(10), 3e-4), (tq.problems.heston(), 1e-3)):
        show(problem.name, problem.reference, problem.sde, problem.payoff, problem.x0, problem.t1, rtol)

    # One mode decays 1,600 times faster than the other. The value solves the equations of the second moments.
    rates = torch.tensor([[-2, 1.5], [1000, -2000]], dtype=torch.float64)
    stiff = tq.SDE(lambda t, x: x @ rates.T, [0.5, 40])
    show("stiff system", 0.618036219, stiff, lambda x: x.square().sum(-1), [1, 1], 1.0, 1e-3)

    # The final state is Gaussian, and 4 lies five standard deviations above its mean.
    distance = (4 - 0.5 * math.exp(-1.5)) / (0.8 * math.sqrt(-math.expm1(-3)))
    reverting = tq.SDE(lambda t, x: -0.5 * x, 0.8)
    show("rare event", math.erfc(distance / 2**0.5) / 2, reverting, lambda x: x[..., 0] > 4, [0.5], 3.0, 1e-2)
    print("\nEach interval counts the time step's bias, and each time includes the pilot.")


if __name__ == "__main__":
    main()
