"""The public surface, the direction of imports, and what users have stored."""

import ast
import json
import re
import subprocess
import sys

import pytest
import torch

import torchqmcsde as tq
from tests.helpers import ROOT, assert_right

UTILITIES = ["_devices", "_points", "_support"]  # they know nothing of estimators
LAYERS = [
    *UTILITIES,
    "_model",
    "_engine",
    "_check",
    "_judge",
    "_plan",
    "_run",
    "_methods",
    "_choose",
    "_derivatives",
    "_api",
]


def imported(package):
    """The library's top-level names that a package imports, with the file of each."""
    for path in (ROOT / "torchqmcsde" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(ROOT / "torchqmcsde").parts):
                yield from (
                    (name, path)
                    for name in ([node.module.split(".")[0]] if node.module else [each.name for each in node.names])
                )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = set(LAYERS[: LAYERS.index(layer)]) - (
        {"_model", "_check"} if layer in ("_engine", "_plan", "_run") else set()
    )
    assert [each for each in imported(layer) if each[0] not in allowed] == []


@pytest.mark.parametrize("package", ["diffusion", "interop"])
def test_the_outer_packages_use_public_names(package):
    assert [each for each in imported(package) if each[0] not in (*tq.__all__, *UTILITIES)] == []
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torchqmcsde" / package).glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace"}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
    own |= {node.attr for node in attributes if getattr(node.value, "id", "") == "self"}
    assert {node.attr for node in attributes} <= own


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
