"""The programs of the first release's manual, as it printed them. The file is never regenerated."""

import json

import matplotlib
import pytest
import torch

from tests.helpers import ROOT, assert_prints

matplotlib.use("Agg")
PAGES = json.loads((ROOT / "tests" / "stored" / "manual-1.json").read_text())


@pytest.mark.parametrize("page", PAGES)
def test_a_released_page_runs_unchanged(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(compile(PAGES[page]["code"], page, "exec"), {"__name__": "page"})
    assert_prints(capsys.readouterr().out, PAGES[page]["printed"])
