"""A wheel and a git install, each in a fresh environment whose path has spaces, run the demo."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Mounting the environment over itself makes it read-only even for root, in this namespace alone.
READ_ONLY = ["unshare", "-rm", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"']


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo(source, tmp_path):
    environment, work = tmp_path / "an environment", tmp_path / "my work"
    work.mkdir()
    run(sys.executable, "-m", "venv", environment)
    pip, package = [environment / "bin/python", "-m", "pip"], f"git+file://{ROOT}"
    if source == "wheel":
        run("git", "clone", ROOT, tmp_path / "clone")
        run(*pip, "wheel", "--no-deps", "-w", tmp_path, tmp_path / "clone")
        (package,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", package)
    (installed,) = environment.glob("lib/*/site-packages/tailfield")
    inside = {path.name for path in installed.rglob("*")}
    assert {"py.typed", "page.html", *(path.name for path in ROOT.glob("studies/*.toml"))} <= inside

    command = [environment / "bin/tailfield", "demo", "--json"]
    settings = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    if source == "wheel":  # With no cache that can be written, either.
        command = [*READ_ONLY, environment, *command]
        settings |= {"XDG_CACHE_HOME": str(environment / "cache")}
        settings |= {"PYTHONPYCACHEPREFIX": str(tmp_path / "bytecode")}
    found = json.loads(run(*command, cwd=work, env=settings))
    assert found["metrics"]["chi_rmse"] < 0.05 and found["run_id"]
    assert (work / "demo" / "report.html").is_file()
