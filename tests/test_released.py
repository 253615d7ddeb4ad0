"""The programs of the first release's manual, as it printed them. The file is never regenerated."""

import json

import matplotlib
import pytest
import torch

from tests.helpers import ROOT, leading_numbers

matplotlib.use("Agg")
PAGES = json.loads((ROOT / "tests" / "stored" / "manual-1.json").read_text())


@pytest.mark.parametrize("page", PAGES)
def test_a_released_page_runs_unchanged(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(compile(PAGES[page]["code"], page, "exec"), {"__name__": "page"})
    shown = leading_numbers(PAGES[page]["printed"])
    assert leading_numbers(capsys.readouterr().out) == pytest.approx(shown, rel=5e-3, abs=1e-3)
