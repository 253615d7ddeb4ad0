"""The public surface, the direction of imports, and what users have stored."""

import ast
import json
import subprocess
import sys

import pytest
import torch

import torchqmcsde as tq
from tests.helpers import ROOT, assert_right

KNOWS = {
    "_devices": set(),
    "_points": set(),
    "_model": set(),
    "_quadrature": {"_points"},
    "_methods": {"_points", "_model", "_quadrature"},
    "_derivatives": {"_model", "_quadrature", "_methods"},
    "diffusion": {"_model", "_quadrature", "_methods"},
    "interop": {"_points", "_model", "_methods", "diffusion"},
}


@pytest.mark.parametrize("layer", KNOWS)
def test_imports_point_one_way(layer):
    for path in (ROOT / "torchqmcsde" / layer).rglob("*.py"):
        depth = len(path.relative_to(ROOT / "torchqmcsde").parts)
        imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        assert {node.module.split(".")[0] for node in imports if node.level == depth} <= KNOWS[layer] | {"_devices"}, (
            path
        )


def test_importing_needs_no_optional_package():
    code = "import sys, torchqmcsde; print(*{'matplotlib', 'torchsde', 'diffusers'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize("module", [tq, tq.diffusion, tq.interop, tq.plot, tq.problems])
def test_every_public_name_is_in_the_reference(module):
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in module.__all__ if name not in reference] == []
    if hasattr(module, "__path__"):
        assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)


STORED = {
    "EulerMaruyama": (tq.problems.paper_basket(4), {"steps": 8}, 0.01),
    "MSTG": (tq.problems.paper_basket(4), {}, 0.0),
    "Multilevel": (tq.problems.heston(), {}, 0.0),
}


@pytest.mark.parametrize("name", STORED)
def test_a_state_dict_of_format_1_opens_whole(name, monkeypatch):
    """The file holds what the first release wrote. It is never regenerated."""
    stored = json.loads((ROOT / "tests" / "stored" / "format-1.json").read_text())[name]
    state = {key: torch.tensor(value, dtype=torch.float64) for key, value in stored.items() if key != "_extra_state"}
    state["_extra_state"] = torch.tensor(list(stored["_extra_state"].encode()), dtype=torch.uint8)
    problem, options, slack = STORED[name]
    estimator = getattr(tq, name)(problem.sde, problem.payoff, samples=1024, **options)
    estimator.load_state_dict(state)
    monkeypatch.setattr(estimator, "_new_plan", lambda *_: pytest.fail("the stored plan was not used"))
    assert_right(
        estimator(problem.x0, problem.t1, seed=0), problem.reference, within=0.03 * problem.reference, slack=slack
    )
    assert all(torch.equal(value, state[key]) for key, value in estimator.state_dict().items())
