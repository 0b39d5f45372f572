"""Every work cited as "Author YEAR" is in docs/bibliography.md."""

import ast
import calendar
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
BIBLIOGRAPHY = ROOT / "docs" / "bibliography.md"
NAME = r"(?:de )?[A-ZÉ][^\W\d_A-Z][\w-]*"
AUTHORS = rf"{NAME}(?:(?:, {NAME})* and {NAME}| et al\.)?"
CITATION = re.compile(rf"({AUTHORS})(?:'s)? \(?((?:19|20)\d\d)\b")
MONTHS = {*calendar.month_name, *calendar.month_abbr}


def unlisted(text):
    works = re.findall(r"^- \*\*(.+) \((\d{4})\)\.\*\*", BIBLIOGRAPHY.read_text(), re.MULTILINE)
    known = {*works, *((f"{names.split(',')[0]} et al.", year) for names, year in works)}
    prose = re.sub(r"```text\n.*?```", "", text, flags=re.DOTALL)
    cited = CITATION.findall(" ".join(prose.split()))
    return [work for work in cited if work not in known and work[0] not in MONTHS]


def docstrings(path):
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef
    nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds)]
    return " | ".join(ast.get_docstring(node) or "" for node in nodes)


def test_a_wrong_year_or_author_is_noticed():
    text = "Genz (1992) and Genz's (1993), in May 2001 (Engelke et al. 2015; Coles and\nTawn 1999)."
    assert unlisted(text) == [("Genz", "1993"), ("Coles and Tawn", "1999")]


def test_every_citation_is_listed():
    texts = {path: docstrings(path) for path in (ROOT / "tailfield").rglob("*.py")}
    texts |= {page: page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
    assert {path.name: found for path, text in texts.items() if (found := unlisted(text))} == {}
