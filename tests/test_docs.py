"""The manual's commands, word for word."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from tailfield import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tailfield ")]


def test_the_swiss_example(tailfield, shared):
    for table in (shared / "data").glob("swiss_*.csv"):
        shutil.copy(table, ".")
    (words,) = commands("docs/max-stable.md")
    assert tailfield(*words).out == blocks("docs/max-stable.md", "text")[0]


def test_the_readme_quotes_the_rain_example():
    """validation/test_examples.py runs that page."""
    page = "docs/example-rain.md"
    assert commands("README.md") and all(words in commands(page) for words in commands("README.md"))
    (quoted,) = blocks("README.md", "text")
    sentences = re.sub(r"\n +", " ", quoted).splitlines()
    theirs = re.sub(r"\n +", " ", "".join(blocks(page, "text"))).splitlines()
    assert set(sentences) <= set(theirs)


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert names["fit"].parameters == pytest.approx(names["truth"].parameters, rel=0.1)
    assert names["tailfield"].load("fit").parameters == names["fit"].parameters


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_has_help_and_shows_its_default():
    found = typer.main.get_command(cli.build_app()).commands
    assert list(found) == list(cli.COMMANDS)
    every = [(name, p) for name in found for p in found[name].params]
    assert [(name, p.name) for name, p in every if not p.help] == []
    valued = [(name, p) for name, p in every if not p.required and p.default is not False]
    silent = [
        (name, p.name)
        for name, p in valued
        if not (isinstance(p.show_default, str) or (p.show_default and p.default is not None))
    ]
    assert len(valued) > 100 and silent == []
