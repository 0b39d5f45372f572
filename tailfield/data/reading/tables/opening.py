"""Any source of a table, to one Table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailfield.data.reading import formats
from tailfield.data.reading.request import Request
from tailfield.data.reading.tables.header import is_figure
from tailfield.data.reading.tables.table import Table
from tailfield.data.reading.tables.text import read_text
from tailfield.data.reading.tables.typed import read_parquet, read_sheets, table_from_frame
from tailfield.errors import InputError
from tailfield.feedback import some_of


def open_table(source: Any, request: Request, suits: Callable[[Table], bool]) -> Table:
    """Of a workbook's sheets, the one that `--select sheet=` names, else the one that `suits`."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _selected(table_from_frame(source), request)
    path = Path(source)
    kind = formats.format_of(path)
    if kind in formats.GRIDDED:
        raise InputError(f"{path} is not a table; give a CSV, Parquet or Excel file there.")
    if kind == "excel":
        table = _one_sheet(path, request, suits)
    elif kind == "parquet":
        table = read_parquet(path)
    else:
        table = read_text(path, request, zipped=kind == "gzip")
    return _selected(table, request)


def tidied(table: Table) -> Table:
    """Without empty unnamed columns, and without the row numbers that R calls X or ...1 once it
    has read them back: X is no coordinate then."""
    empty = [k for k, header in enumerate(table.headers) if not header and table.all_match(k, "")]
    table = table.without(empty) if empty else table
    spare_x = len(table.find("x")) > len(table.find("y"))
    numbers = [
        k
        for k, header in enumerate(table.headers[:3])
        if (header in ("X.1", "...1") or (header == "X" and spare_x)) and table.all_match(k, r"\d+")
    ]
    return table.without(numbers) if numbers else table


def _one_sheet(path: Path, request: Request, suits: Callable[[Table], bool]) -> Table:
    sheets = read_sheets(path, request.column_names)
    if "sheet" in request.select:
        chosen = [name for name in sheets if name.lower() == request.select["sheet"].lower()]
    elif len(sheets) == 1:
        chosen = list(sheets)
    else:
        tables = {name: table for name, table in sheets.items() if isinstance(table, Table)}
        chosen = [name for name, table in tables.items() if _has_figures(table) and suits(table)]
    if len(chosen) != 1:
        raise InputError(
            f"{path} has the sheets {some_of(chosen or list(sheets), 8)}; name the data's with "
            "--select sheet=NAME, or save the one you mean as CSV."
        )
    table = sheets[chosen[0]]
    if isinstance(table, InputError):
        raise table
    return table.noting(f"Read {table.source}.") if len(sheets) > 1 else table


def _has_figures(table: Table) -> bool:
    table = tidied(table)
    cells = [table.text(k)[:50].to_pylist() for k in range(min(20, len(table.columns)))]
    return len(cells) > 1 and sum(is_figure(cell) for column in cells for cell in column) > 2


def _selected(table: Table, request: Request) -> Table:
    for name, value in request.select.items():
        if name == "sheet":
            continue
        column = table.named(name)
        words, code = table.coded(column)
        if value not in words:
            raise formats.NoValues(
                f"{name} is never {value} in {table.source}; --select one of {some_of(words)}."
            )
        table = table.take_rows(np.flatnonzero(code == words.index(value)))
    return table
