import importlib.metadata
import re
import tomllib
from pathlib import Path

import tailfield
from tailfield import api

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_lowest_declared_versions_are_the_tested_ones():
    pins = (ROOT / "constraints.txt").read_text().lower().split()
    for requirement in PROJECT["dependencies"]:
        name, lowest = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement).groups()
        assert f"{name.lower()}=={lowest}" in pins


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert tailfield.__all__ == api.__all__
    assert [name for name in tailfield.__all__ if f"`{name}" not in page] == []


def test_the_version_is_stated_alike():
    assert PROJECT["version"] == tailfield.__version__ == importlib.metadata.version("tailfield")
