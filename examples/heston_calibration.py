"""Fits Heston's five parameters to nine quotes by L-BFGS, and then asks how well the quotes pin them down."""

import sys
import time

import torch
from torch import Tensor, nn

import torchqmcsde as tq

QUICK = "--quick" in sys.argv
NAMES = "v0", "kappa", "theta", "xi", "rho"
DATES, STRIKES = [0.25, 1.0, 2.0], torch.tensor([85.0, 100.0, 115.0], dtype=torch.float64)
SIDES = torch.where(STRIKES < 100, -1.0, 1.0)  # a put below the spot, and calls from there on
OPTIONS = tq.PathPayoff(lambda xs: (SIDES * (xs[..., :1] - STRIKES)).relu(), DATES)


def heston(parameters: Tensor) -> tuple[tq.SDE, Tensor]:
    v0, kappa, theta, xi, rho = parameters

    def drift(t: Tensor, x: Tensor) -> Tensor:
        price, variance = x.unbind(-1)
        return torch.stack([torch.zeros_like(price), kappa * (theta - variance)], -1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        price, variance = x.unbind(-1)
        return variance.sqrt()[..., None] * torch.stack([price, xi.expand_as(price)], -1)

    sde = tq.SDE(drift, diffusion, correlation=[[1, rho], [rho, 1]], lower=0.0)
    return sde, torch.stack([torch.full_like(v0, 100), v0])


def constrained(raw: Tensor) -> Tensor:
    return torch.cat([raw[:4].exp(), raw[4:].tanh()])


def calibrated(quotes: Tensor, rmse: float, samples: int = 4096) -> Tensor:
    """One seed makes the prices a smooth function of the parameters, as a line search needs."""
    raw = nn.Parameter(torch.tensor([0.09, 1.0, 0.09, 0.3, 1.0], dtype=torch.float64).log())
    pricer = tq.FixedGrid(heston(constrained(raw))[0], OPTIONS, steps=16, samples=samples, replicates=1)
    optimizer, errors = torch.optim.LBFGS([raw], max_iter=5, line_search_fn="strong_wolfe"), []

    def loss() -> Tensor:
        optimizer.zero_grad()
        pricer.sde, start = heston(constrained(raw))
        square = (pricer(start, DATES[-1], seed=0).value - quotes).square().mean()
        square.backward()
        errors.append(square.item() ** 0.5)
        return square.detach()

    while len(errors) < 400 and min(errors, default=1) > rmse:
        optimizer.step(loss)
    print(f"An RMSE of {min(errors):.3f}, after {len(errors)} evaluations")
    return constrained(raw).detach()


def prices(parameters: Tensor, atol: float) -> Tensor:
    sde, start = heston(parameters)
    return tq.expectation(sde, OPTIONS, start, DATES[-1], atol=atol, seed=1).value


if __name__ == "__main__":
    market = torch.tensor([0.04, 2.0, 0.05, 0.6, -0.7], dtype=torch.float64)
    quotes = prices(market, 0.1 if QUICK else 0.005)
    began = time.perf_counter()
    fitted = calibrated(quotes, 0.5 if QUICK else 0.015).requires_grad_()
    print(f"in {time.perf_counter() - began:.1f} s")

    # With quotes that are each uncertain by 0.01, the parameters' covariance is 0.01^2 (J^T J)^-1.
    sde, start = heston(fitted)
    slopes = tq.jacobian(
        sde, OPTIONS, start, DATES[-1], fitted, atol=(1 if QUICK else 0.2) / fitted.detach().abs(), seed=0
    )
    jacobian = slopes.value.flatten(0, 1)
    errors = 0.01 * torch.linalg.inv(jacobian.T @ jacobian).diag().sqrt()
    for name, truth, value, error in zip(NAMES, market, fitted, errors, strict=True):
        print(f"{name:6} {value:7.4f} ± {error:.4f}, for {truth:.4f}")
