"""A study's networks, trained side by side on Ray, against those of one process."""

import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

pytestmark = pytest.mark.faults

STUDY = """
[[scenario]]
prior = { grid = [6, 6], extent = [0, 6] }
vary = { n = [5, 6] }
[[method]]
fields = 300
steps = 400
vary = { estimator = ["energy", "cnn", "abc"] }
"""


def test_two_workers_stopped_and_resumed_give_the_table_of_one_process(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)

    def command(workers):
        options = f"study study.toml --no-track --workers {workers} -o {workers}"
        return [sys.executable, "-m", "tailfield", *options.split()]

    with subprocess.Popen(command(2), cwd=tmp_path) as stopped:
        while stopped.poll() is None and not list(tmp_path.rglob("checkpoint.safetensors")):
            time.sleep(0.05)
        stopped.send_signal(signal.SIGINT)
    assert stopped.returncode == 130 and list(tmp_path.rglob("checkpoint.safetensors"))
    tables = []
    for workers in (2, 1):
        ran = subprocess.run(command(workers), cwd=tmp_path, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
        assert ("Ray Train workers" in ran.stderr) == (workers == 2), ran.stderr
        table = pd.read_parquet(tmp_path / str(workers) / "results.parquet")
        tables.append(table.drop(columns="seconds"))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert tables[0]["error"].isna().all() and not list(tmp_path.rglob("*.safetensors"))
