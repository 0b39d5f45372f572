"""Studies and bootstraps end with the table of an undisturbed run, whatever is killed."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
import xarray as xr

from tailfield import cli
from tailfield.platform.tracking.store import open_store
from tests.estimators.networks.small import FOLDER as NETWORK
from validation.local_cluster import local_cluster, wait_until

pytestmark = pytest.mark.faults

STUDY = """
repeats = 12
[[scenario]]
process = "r-pareto"
range = 0.3
warp = "arch3"
grid = [7, 7]
n = 200
[[method]]
vary = { method = ["wls", "spectral"], warp = ["none", "aw"] }
"""
TABLES = {"study": "results.parquet", "bootstrap": "replicates.parquet"}


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as nodes:
        yield nodes


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """For each command, its words and the table of a run in one process."""
    folder = tmp_path_factory.mktemp("calm")
    (folder / "study.toml").write_text(STUDY)
    words = {
        "study": ["study", str(folder / "study.toml"), "--no-track"],
        "bootstrap": ["bootstrap", str(folder / "fit"), "-B", "48", "--no-track"],
    }
    data = str(folder / "events.nc")
    assert cli.run(["simulate", "--grid", "7x7", "--warp", "aw", "-n", "200", "-o", data]) == 0
    assert cli.run(["fit", data, "--warp", "aw", "--no-track", "-o", str(folder / "fit")]) == 0
    for name, command in words.items():
        assert cli.run([*command, "--workers", "1", "-o", str(folder / name)]) == 0
    return {name: (command, table_in(folder / name, name)) for name, command in words.items()}


def table_in(folder, name):
    return pd.read_parquet(folder / TABLES[name]).drop(columns="seconds", errors="ignore")


def stored(folder):
    path = folder / ".tailfield-tasks" / "results.jsonl"
    return path.read_text().count('"key"') if path.exists() else 0


@contextmanager
def driver(words, env=None, prelude=""):
    program = f"{prelude}\nfrom tailfield.cli import main\nmain()"
    command = [sys.executable, "-c", program, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = psutil.Popen(command, env=env, text=True, **pipes)
    try:
        yield process
    finally:
        if process.poll() is None:
            process.kill()
        process.communicate()


def ends(process, status=0):
    printed, errors = process.communicate(timeout=300)
    assert "raylet" not in printed
    assert process.returncode == status and "Traceback" not in errors, errors
    return errors


def read_until(process, words):
    assert any(words in line for line in process.stderr), f"it ended without saying {words!r}"


def test_the_cluster_stays_on_loopback(cluster):
    processes = [process for node in cluster.nodes for process in cluster.processes(node)]
    found = [connection for process in processes for connection in process.net_connections()]
    hosts = {end.ip.removeprefix("::ffff:") for c in found for end in (c.laddr, c.raddr) if end}
    assert hosts == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("name", "victim"),
    [*itertools.product(TABLES, ["worker", "node", "driver"]), ("bootstrap", "link")],
)
def test_a_run_on_three_nodes_survives(cluster, jobs, tmp_path, name, victim):
    command, calm = jobs[name]
    words, node = [*command, "--address", cluster.address, "-o", tmp_path], cluster.nodes[-1]
    with driver(words, cluster.env) as process:
        worker = wait_until(lambda: stored(tmp_path) >= 3 and cluster.busy_worker(node))
        if victim == "node":
            cluster.kill_node(node)
        elif victim == "link":
            cluster.pause(cluster.processes(node))
        else:
            (worker if victim == "worker" else process).kill()
        done = stored(tmp_path)
        ends(process, -signal.SIGKILL if victim == "driver" else 0)
    if victim in ("node", "link"):
        cluster.kill_node(node)
        cluster.add_node()
    if victim == "driver":
        with driver(words, cluster.env) as process:
            assert "stored already" in ends(process)
    print(f"\n{name}: {victim} killed after {done} of {len(calm)} tasks")
    assert done < len(calm) == stored(tmp_path)
    pd.testing.assert_frame_equal(table_in(tmp_path, name), calm, check_exact=True)


def test_a_simulation_survives_a_lost_actor(cluster, tmp_path):
    words = ["simulate", "--process", "schlather", "--grid", "15x15", "-n", "10000", "-o"]
    assert cli.run([*words, str(tmp_path / "calm.nc"), "--workers", "1"]) == 0
    with driver([*words, tmp_path / "a.nc", "--address", cluster.address], cluster.env) as process:
        wait_until(lambda: cluster.busy_worker(cluster.nodes[-1])).kill()
        ends(process)
    assert xr.load_dataset(tmp_path / "a.nc").identical(xr.load_dataset(tmp_path / "calm.nc"))


@pytest.mark.parametrize(
    ("prelude", "words"),
    [
        ("import ray; ray.__version__ = '2.0.0'", "this is Ray 2.0.0"),
        ("import tailfield; tailfield.__version__ = '0.0.1'", "this is Tailfield 0.0.1"),
        ("import os; os.environ['RAY_AUTH_TOKEN'] = 'mistyped'", "token"),
    ],
)
def test_a_mismatch_is_refused_within_seconds(cluster, jobs, tmp_path, prelude, words):
    began, command = time.monotonic(), [*jobs["study"][0], "--address", cluster.address]
    with driver([*command, "-o", tmp_path], cluster.env, prelude) as process:
        errors = ends(process, 2)
    print(f"\nAfter {time.monotonic() - began:.0f} s: {errors}")
    assert words in errors and time.monotonic() - began < 30


def whole_family(process, number):
    """As SLURM, systemd and `ray job stop` signal a job."""
    for member in [*process.children(recursive=True), process]:
        with suppress(psutil.Error):
            member.send_signal(number)


@pytest.mark.parametrize(
    ("after", "number", "send"),
    [
        (3, signal.SIGINT, psutil.Process.send_signal),
        (7, signal.SIGTERM, psutil.Process.send_signal),
        (11, signal.SIGTERM, whole_family),
        (15, signal.SIGINT, psutil.Process.send_signal),
        (19, signal.SIGTERM, whole_family),
    ],
)
def test_a_signal_stops_a_private_ray_and_says_how_to_go_on(jobs, tmp_path, after, number, send):
    """At several moments, since the signal races with the tasks' replies."""
    command, calm = jobs["study"]
    words = [*command, "-o", str(tmp_path)]
    with driver([*words, "--workers", 2]) as process:
        wait_until(lambda: stored(tmp_path) >= after)
        family = process.children(recursive=True)
        send(process, number)
        assert "run the same command to go on" in ends(process, 128 + number)
    left = psutil.wait_procs(family, timeout=10)[1]
    assert not [member for member in left if member.status() != psutil.STATUS_ZOMBIE]
    assert cli.run([*words, "--workers", "1"]) == 0
    pd.testing.assert_frame_equal(table_in(tmp_path, "study"), calm, check_exact=True)


def private_home_of(process):
    for child in process.children():
        with suppress(psutil.Error):
            if child.name() == "gcs_server":
                return Path(child.environ()["HOME"])
    return None


@pytest.mark.parametrize("moment", ["Ray's start", "the work"])
def test_sigterm_closes_the_run_and_leaves_nothing_behind(jobs, tmp_path, moment):
    uri = f"sqlite:///{tmp_path / 'mlflow.db'}"
    client, experiment = open_store(uri, "tailfield")
    words = [*jobs["bootstrap"][0][:-1], "--workers", 2, "-o", tmp_path / "out"]
    with driver(words, os.environ | {"MLFLOW_TRACKING_URI": uri}) as process:
        home = wait_until(lambda: private_home_of(process))
        wait_until(lambda: moment != "the work" or stored(tmp_path / "out"))
        family = process.children(recursive=True)
        whole_family(process, signal.SIGTERM) if moment == "the work" else process.terminate()
        assert "***" not in ends(process, 143)
    left = psutil.wait_procs(family, timeout=30)[1]
    assert not [member for member in left if member.status() != psutil.STATUS_ZOMBIE]
    assert not home.exists()
    assert [run.info.status for run in client.search_runs([experiment])] == ["KILLED"]


@pytest.mark.parametrize(
    ("words", "under_way", "status"),
    [
        (["serve", NETWORK, "--port", 0], "Serving", 0),
        (["train", "--grid", "6x5", "--steps", 1000, "--no-track"], "First checkpoint", 143),
    ],
)
def test_sigterm_to_rays_processes_too_ends_cleanly(
    tmp_path, monkeypatch, words, under_way, status
):
    monkeypatch.chdir(tmp_path)
    with driver(words) as process:
        read_until(process, under_way)
        whole_family(process, signal.SIGTERM)
        ends(process, status)


@pytest.mark.parametrize("name", TABLES)
def test_finished_results_survive_a_full_disk(jobs, tmp_path, name):
    """On a file system of 8 kB that only the command itself can see."""
    unshare = ["unshare", "--user", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("this system gives no private mounts")
    (command, calm), script = jobs[name], 'mount -t tmpfs -o size=8k none small || exit 77; "$@"'
    (tmp_path / "small").mkdir()
    words = [sys.executable, "-m", "tailfield", *command, "--workers", "1", "-o", "small/out"]
    ran = subprocess.run(
        [*unshare, "sh", "-c", f"{script}; s=$?; cp -r small/out out; exit $s", "sh", *words],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    if ran.returncode == 77:
        pytest.skip("this system gives no private mounts")
    print(f"\n{ran.stderr}")
    assert ran.returncode == 1 and "No space left" in ran.stderr and stored(tmp_path / "out") > 0
    assert cli.run([*command, "--workers", "1", "-o", str(tmp_path / "out")]) == 0
    pd.testing.assert_frame_equal(table_in(tmp_path / "out", name), calm, check_exact=True)


def test_results_survive_an_unusable_tracking_store(jobs, tmp_path):
    command, calm = jobs["study"]
    (tmp_path / "mlflow.db").write_text("This is no database.")
    env = os.environ | {"MLFLOW_TRACKING_URI": f"sqlite:///{tmp_path / 'mlflow.db'}"}
    with driver([*command[:-1], "--workers", 1, "-o", tmp_path / "out"], env) as process:
        assert "not a database" in ends(process)
    pd.testing.assert_frame_equal(table_in(tmp_path / "out", "study"), calm, check_exact=True)
