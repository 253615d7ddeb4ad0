"""What a GPU would be asked to do, counted on the simulated device of the tests. Views of a tensor are not counted."""

import sys
from functools import partial
from pathlib import Path

import torch
from common import options, table
from everyday_problems import diffusions, f64

import torchqmcsde as tq

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests import simulated_device  # noqa: E402


def main(quick: bool) -> None:
    device, basket, heston = simulated_device.install(), tq.problems.paper_basket(), tq.problems.heston()
    call = lambda row, x0, **options: partial(
        tq.expectation, row.sde.to(device), row.payoff, x0.to(device), row.t1, seed=0, **options
    )
    calls = {"the paper's basket, to 2e-4": call(basket, basket.x0, atol=2e-4)}
    for row in diffusions():
        if row.name.startswith("Heston") and "15" not in row.name and not quick:
            calls[row.name] = call(row, f64(row.x0), rtol=row.rtol)
    tuned = tq.FixedGrid(heston.sde, heston.payoff, steps=8, samples=256, check=False).tune(heston.x0, 1.0).to(device)
    with torch.no_grad():
        tuned(heston.x0.to(device), 1.0)  # the first call on a device, in each grad mode, probes the model
    calls["a tuned FixedGrid on Heston, 8 steps, check=False"] = partial(tuned, heston.x0.to(device), 1.0)
    rows = []
    for name, run in calls.items():
        with simulated_device.counting() as counts, torch.no_grad():
            run()
        rows.append((name, *(f"{counts[kind]:,}" for kind in ("operations", "reads", "blocking copies"))))
    table("Under no_grad", ["call", "operations", "reads", "blocking copies"], rows)


if __name__ == "__main__":
    main(options(__doc__).quick)
