"""The worked examples, run from their own pages, against the figures that those pages quote.

TAILFIELD_MET_EIREANN names a folder with Met Éireann's daily files, at any depth. They stand in for
each page's download; nothing is fetched.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?"
TOLERANCE = 0.05  # Another processor rounds otherwise, and an optimiser can enlarge that.


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def quoted_lines(block):
    """An indented line continues the one before."""
    return re.sub(r"\n +", " ", block).splitlines()


def is_printed(quoted, output):
    """Whether a line starts with these words, and about these numbers. … stands for any words."""
    words = [".*?".join(map(re.escape, part.split("…"))) for part in re.split(NUMBER, quoted)]
    lines = (" ".join(line.split()) for line in output.splitlines())
    found = filter(None, (re.match(f"({NUMBER})".join(words), line) for line in lines))
    return any(all(map(agree, re.findall(NUMBER, quoted), match.groups())) for match in found)


def agree(quoted, printed):
    if re.fullmatch(r"(19|20)\d\d|-\d\d", quoted):  # Part of a date.
        return quoted == printed
    ours, theirs = (float(text.replace(",", "")) for text in (quoted, printed))
    return theirs == pytest.approx(ours, rel=TOLERANCE)


def copy_downloads(command, archive, folder):
    target, stations = re.search(r"-o '(\S+)'.*dly\{([\d,]+)\}\.csv", command, re.DOTALL).groups()
    for station in stations.split(","):
        copies = [*archive.rglob(f"dly{station}.csv"), *archive.rglob(f"dly{station}-*.csv")]
        assert copies, f"{archive} has no dly{station}.csv"
        path = folder / target.replace("#1", station)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(max(copies, key=lambda copy: copy.name).read_bytes())


def run(language, code, folder):
    shell = ["bash", "-ec", f'tailfield() {{ "$0" -m tailfield "$@"; }}\n{code}', sys.executable]
    command = shell if language == "sh" else [sys.executable, "-c", code]
    own = {k: v for k, v in os.environ.items() if k not in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS")}
    own["SLURM_CPUS_PER_TASK"] = "1"  # The other core is running checks too.
    ran = subprocess.run(command, cwd=folder, env=own, capture_output=True, text=True)
    assert ran.returncode == 0, (code, ran.stderr)
    return ran.stderr + ran.stdout


@pytest.mark.parametrize("name", ["rain", "heat", "gusts"])
def test_an_example_prints_what_its_page_quotes(name, tmp_path):
    if not (archive := os.environ.get("TAILFIELD_MET_EIREANN")):
        pytest.skip("TAILFIELD_MET_EIREANN is not set")
    output, quoted, missing = "", 0, []
    for language, code in blocks(f"docs/example-{name}.md"):
        if code.startswith("curl "):
            copy_downloads(code, Path(archive), tmp_path)
        elif language == "text":
            quoted += len(lines := quoted_lines(code))
            missing += [line for line in lines if not is_printed(line, output)]
        else:
            print(code, output := run(language, code, tmp_path), sep="")
    assert quoted >= 5 and missing == []


def test_a_wrong_figure_year_or_word_is_noticed():
    output = "Read rain.\nIn 2024 the level is 84.4 mm (76.7 to 1,093), by the model."
    assert is_printed("In 2024 the level is 85 mm (… to 1,100)", output)
    assert not is_printed("In 2024 the level is 90 mm", output)
    assert not is_printed("In 2023 the level is 84.4 mm", output)
    assert not is_printed("In 2024 the level was 84.4 mm", output)
