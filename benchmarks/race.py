"""tq.expectation against the strongest method that a user can assemble from QMCPy and NumPy."""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import qmcpy
from common import options, table, timed
from scipy import special, stats

import torchqmcsde as tq

STEPS, RANDOMIZATIONS = 8, 16


def basket(d: int) -> tuple[Callable, np.ndarray, Callable]:
    """The paper's problem in NumPy: drift, the noise's covariance, and payoff."""

    def drift(x: np.ndarray) -> np.ndarray:
        prices = np.exp(x)
        if d > 1:
            prices = 0.75 * prices + 0.25 * prices.mean(-1, keepdims=True)
        return 0.1 * (np.sqrt(np.minimum(prices, 100)) - 1) - 0.125

    covariance = (np.eye(d) + 1) / 2 if d > 1 else np.array([[0.25]])
    return drift, covariance, lambda x: np.maximum(np.exp(x).mean(-1) - 1, 0)


def heun_payoffs(d: int, steps: int = STEPS) -> Callable[[np.ndarray], np.ndarray]:
    """Payoffs from uniforms `(paths, steps * d)`, by principal components over time and space."""
    drift, covariance, payoff = basket(d)
    times = np.arange(1, steps + 1) / steps
    values, vectors = np.linalg.eigh(np.kron(np.minimum.outer(times, times), covariance))
    paths = (vectors * np.sqrt(values))[:, ::-1].reshape(steps, d, -1)
    increments = np.diff(paths, axis=0, prepend=0).reshape(steps * d, -1)

    def run(uniforms: np.ndarray) -> np.ndarray:
        x = np.zeros((len(uniforms), d))
        for dw in np.split(special.ndtri(uniforms) @ increments.T, steps, 1):
            slope = drift(x)
            x = x + dw + (slope + drift(x + slope / steps + dw)) / (2 * steps)
        return payoff(x)

    return run


def peer(d: int, atol: float, seed: int) -> float:
    """Double the points, keeping the old ones, until the 95% half-width is met. Its own bias is not counted."""
    run, sums, done, wanted = heun_payoffs(d), np.zeros(RANDOMIZATIONS), 0, 256
    nets = [qmcpy.DigitalNetB2(STEPS * d, seed=seed * RANDOMIZATIONS + r) for r in range(RANDOMIZATIONS)]
    while True:
        sums += [run(net.gen_samples(n_min=done, n_max=wanted)).sum() for net in nets]
        done, wanted = wanted, 2 * wanted
        if stats.t.ppf(0.975, RANDOMIZATIONS - 1) * stats.sem(sums / done) <= atol:
            return sums.mean() / done


def main() -> None:
    from threadpoolctl import threadpool_limits

    arguments, rows = options(__doc__), []
    seeds, loosen = (range(1), 100) if arguments.quick else (range(5), 1)
    for problem, atol in ((tq.problems.paper_basket(10), 2e-4 * loosen), (tq.problems.paper_1d(), 4e-6 * loosen)):
        ours = partial(tq.expectation, problem.sde, problem.payoff, problem.x0, problem.t1)
        ours(atol=100 * atol), peer(len(problem.x0), 1e-1, 0)  # one-time imports are charged to neither
        with threadpool_limits(arguments.threads):
            runs = [
                (timed(partial(ours, atol=atol, seed=seed)), timed(partial(peer, len(problem.x0), atol, seed)))
                for seed in seeds
            ]
        sides = list(zip(*runs, strict=True))
        seconds = [statistics.median(time for _, time in side) for side in sides]
        errors = [max(abs(float(value) - problem.reference) for value, _ in side) for side in sides]
        rows.append((problem.name, atol, runs[0][0][0].method, *seconds, seconds[1] / seconds[0], *errors))
    header = ["problem", "atol", "method", "our s", "peer's s", "ratio", "our worst error", "peer's worst error"]
    table(f"Median of {len(seeds)} seeds, pilot included", header, rows)


if __name__ == "__main__":
    main()
