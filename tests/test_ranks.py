import os
import subprocess
import sys

import pytest

import torchqmcsde as tq
from tests.helpers import LOOPBACK, ROOT, first, ou


def test_two_gloo_processes(tmp_path):
    command = [sys.executable, "-m", "tests.ranks_worker", tmp_path / "store"]
    options = {"cwd": ROOT, "env": os.environ | LOOPBACK, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    workers = [subprocess.Popen([*command, rank], text=True, **options) for rank in "01"]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], "\n".join(outputs)
    assert all("an_error_reaches_every_rank" in output for output in outputs)


def test_what_is_no_group():
    with pytest.raises(TypeError, match="group is True"):
        tq.MSTG(ou(), first, group=True)
