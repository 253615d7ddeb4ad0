"""The paper's three problems, by its four estimators and by the default MSTG."""

import time

import torch

import torchqmcsde as tq

SAMPLES = 4096  # in each of 16 replicates: the paper's 65,536 paths in all


def estimators(problem: tq.problems.Problem) -> dict[str, torch.nn.Module]:
    model, textbook = (problem.sde, problem.payoff), {"samples": SAMPLES, "variance_reduction": False}
    return {
        "EM-MC (11 steps)": tq.EulerMaruyama(*model, steps=11, points="iid", **textbook),
        "EM-QMC (11 steps)": tq.EulerMaruyama(*model, steps=11, **textbook),
        "MSTG-MC": tq.MSTG(*model, points="iid", **textbook),
        "MSTG-QMC": tq.MSTG(*model, **textbook),
        "MSTG, default": tq.MSTG(*model, samples=SAMPLES),
    }


def main() -> None:
    torch.set_num_threads(1)
    warm_up = tq.problems.paper_basket(10)  # so that torch's one-time set-up is charged to no estimator
    tq.MSTG(warm_up.sde, warm_up.payoff, samples=64)(warm_up.x0, warm_up.t1)
    for problem in (tq.problems.paper_1d(), tq.problems.paper_basket(4), tq.problems.paper_basket(10)):
        print(f"\n{problem.name:<20}{'value':>11}{'stderr':>10}{'reference':>12}{'error':>10}{'seconds':>9}")
        for name, estimator in estimators(problem).items():
            began = time.perf_counter()
            estimate = estimator(problem.x0, problem.t1, seed=0)
            seconds, error = time.perf_counter() - began, float(estimate) - problem.reference
            print(
                f"  {name:<18}{estimate:11.7f}{estimate.stderr:10.1e}{problem.reference:12.7f}"
                f"{error:10.1e}{seconds:9.2f}"
            )
    print("\nThe default's time includes its pilot. Euler's error includes a bias that its stderr cannot see.")


if __name__ == "__main__":
    main()
