import os
import subprocess
import sys

from tests.data.samples import long, save


def test_an_ascii_locale_stops_no_command(tmp_path):
    path = save(long().rename(columns={"rain": "Höhe (m³)"}), tmp_path / "data.csv")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "tailfield", "prepare", path, "-o", tmp_path / "out.nc"]
    done = subprocess.run(command, env=os.environ | ascii_only, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert rb"Wrote h\xf6he (m\xb3): 40 times" in done.stdout
