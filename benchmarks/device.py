"""For someone with a GPU: the contract tests and the speed benchmarks on it, as one report."""

import argparse
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import speed
import torch
from common import side_by_side, table, timed
from everyday_events import events
from everyday_problems import diffusions

import torchqmcsde as tq
from torchqmcsde._devices import widest

ROOT = Path(__file__).parent.parent
MODES = {"plain": [], "TF32": ["--tf32"], "deterministic": ["--deterministic"]}


def contract_tests(device: str, quick: bool) -> bool:
    rows = []
    for mode, flags in list(MODES.items())[: 1 if quick else None]:
        command = [sys.executable, "-m", "pytest", "tests/contract", "-q", "--tb=line", f"--device={device}", *flags]
        command += ["-k", "test_a_quantile"] * quick
        environment = {"CUBLAS_WORKSPACE_CONFIG": ":4096:8"} | dict(os.environ)  # deterministic mode asks for it
        run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        lines = (run.stdout or run.stderr).strip().splitlines()
        print(*(line for line in lines if line.startswith(("FAILED", "ERROR"))), sep="\n")
        rows.append((mode, run.returncode == 0, lines[-1]))
    table("Contract tests", ["mode", "passed", "summary"], rows)
    return all(row[1] for row in rows)


def finished(function: Callable[[], Any], device: torch.device) -> Any:
    result = function()
    torch.get_device_module(device).synchronize()
    return result


def everyday(device: torch.device, quick: bool) -> None:
    lines = []
    with torch.device(device if widest(device) == torch.float64 else "cpu"):  # for the rows' own constants
        rows = diffusions() + events()
    for on_cpu, row in list(zip(diffusions() + events(), rows, strict=True))[: 1 if quick else None]:
        on_host = timed(partial(on_cpu.solve, seed=0, max_seconds=60))[1]
        x0 = torch.tensor(row.x0, dtype=widest(device), device=device)
        run = partial(tq.expectation, row.sde, row.payoff, x0, row.t1, rtol=row.rtol, seed=0, max_seconds=60)
        try:
            estimate, seconds = [timed(partial(finished, run, device)) for _ in range(2)][1]
        except (RuntimeError, TypeError) as error:
            lines.append((row.name, None, None, None, str(error)[:80]))
            continue
        miss = abs(float(estimate) / row.value - 1) / row.rtol
        lines.append((row.name, seconds, on_host / seconds, miss, "" if estimate.converged else "flagged"))
    table("Everyday problems", ["problem", "seconds", "speed-up over the CPU", "error / tolerance", "note"], lines)


def overheads(device: torch.device, quick: bool) -> None:
    rows, shrink = [], 64 if quick else 1
    torch.set_default_device(device)
    for name, *sides in [*speed.euler(shrink), *speed.training(shrink)]:
        ours, other = side_by_side(*(partial(finished, side, device) for side in sides), rounds=1 if quick else 5)
        rows.append((name, ours, other, other / ours))
    table("Median seconds, once warm", ["race", "ours", "other", "speed-up"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="mps" if torch.backends.mps.is_available() else "cuda")
    parser.add_argument("--quick", action="store_true", help="a short run that only shows that it works")
    arguments = parser.parse_args()
    device = torch.device(arguments.device)
    if not torch.get_device_module(device).is_available():
        sys.exit(f"torch {torch.__version__} finds no {device} device. Install a build for it, or pass --device.")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torchqmcsde {tq.__version__}, torch {torch.__version__}, {name}")
    warnings.simplefilter("ignore", tq.ConvergenceWarning)
    passed = contract_tests(arguments.device, arguments.quick)
    everyday(device, arguments.quick)
    overheads(device, arguments.quick)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
