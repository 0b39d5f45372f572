"""From rows of text to a Table: find the header, and skip what is not data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tailfield.data.reading.tables.numbers import GAP_WORDS
from tailfield.data.reading.tables.table import Table
from tailfield.data.reading.vocabulary import role_of
from tailfield.errors import InputError

Row = tuple[int, list[str]]  # A line number and its cells.
SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 200_000
_BATCH_CELLS = 1_000_000
_PADDING = " \t\r\n\u00a0\u2009\u202f\u3000\ufeff\u200b\x1a"
_FIGURES = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?|\d+[-/]\d[-+/\d:.TZ ]*")


def is_figure(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return len(cell) < 50 and _FIGURES.fullmatch(cell.strip(_PADDING)) is not None


def sample_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows that hold anything."""
    sample: list[Row] = []
    cells = 0
    for row in islice((row for row in rows if _filled(row[1])), SAMPLE_ROWS):
        sample.append(row)
        cells += len(row[1])
        if cells > _SAMPLE_CELLS and len(sample) >= 20:
            break
    return sample


def usual_width(sample: Sequence[Row]) -> int:
    """The commonest number of cells, with long rows counting for more than titles and notes."""
    weights: Counter[int] = Counter()
    for _, cells in sample:
        if not _is_comment(cells):
            weights[len(cells)] += 1 + 3 * any(map(is_figure, cells[:20]))
    return max(weights, key=lambda width: (weights[width], width), default=0)


def familiar_names(cells: list[str]) -> set[str | None]:
    return {role_of(cell) for cell in cells[:30] if not is_figure(cell)} - {None, "row_name"}


def find_header(sample: Sequence[Row]) -> int | None:
    """Of the rows that are as full as the data, the one with the most familiar column names."""
    width = usual_width(sample)
    body = [cells for _, cells in sample if len(cells) == width and not _is_comment(cells)]
    numeric = [cells for cells in body if any(map(is_figure, cells[:20]))] or body
    used = max(map(_filled, numeric[len(numeric) // 2 :]), default=0)
    best, best_rank, figure_rows = None, (-1, 0), 0
    for k, (_, cells) in enumerate(sample):
        if _filled(cells) < max(min(2, used), used - 1, 1) or len(cells) < width - 1:
            continue
        known = familiar_names(cells)
        if _is_comment(cells) and len(cells) != width:
            continue
        figures = any(map(is_figure, cells[:30]))
        rank = (len(known), min(_filled(cells), used) if known or not figures else 0)
        if best is None or (rank > best_rank and (known or not figure_rows)):
            best, best_rank = k, rank
        figure_rows += figures
        if figure_rows > 20:
            break
    return best


def table_from_rows(rows: Iterator[Row], source: str, separator: str, ragged: bool) -> Table:
    """`ragged` allows short rows: a sheet has them, but in a text file they mean lost cells."""
    sample = sample_of(rows)
    top = find_header(sample)
    if top is None or top == len(sample) - 1:
        raise InputError(
            f"{source} holds no table; give a row of column names, then rows of values."
        )
    header, body = _trimmed(sample[top][1]), sample[top + 1 :]
    header[0] = header[0].removeprefix("#").lstrip() if _is_marked(header[0]) else header[0]
    if not ragged and _lacks_row_name(header, body):
        header.insert(0, "")
    notes = [f"Skipped {top} line(s) above the header of {source}."] if top else []
    units = _units(header, body)
    cells, lines, skipped = _gather(chain(body[bool(units) :], rows), header, source, ragged)
    if skipped:
        notes.append(f"Skipped {skipped} line(s) of comments or repeated headers in {source}.")
    width = len(header)
    filled = pc.not_equal(cells, "").to_numpy(zero_copy_only=False).reshape(-1, width)
    kept = [k for k, used in enumerate(filled.any(axis=0)) if used or header[k]]
    starts = width * np.flatnonzero(filled.any(axis=1))
    if not len(starts):
        raise InputError(f"{source} has a header but no rows; check that it was saved whole.")
    columns = [cells.take(starts + k) for k in kept]
    headers = [header[k] for k in kept]
    return Table(source, headers, columns, lines[starts // width], separator, units, tuple(notes))


def _gather(
    rows: Iterator[Row], header: list[str], source: str, ragged: bool
) -> tuple[pa.Array, np.ndarray, int]:
    """Every data row's cells in one array, their line numbers, and how many lines were skipped."""
    width, start = len(header), header[0]
    named = max((k + 1 for k, name in enumerate(header) if name), default=0)
    batches, batch, lines, skipped = [], [], [], 0
    note: Row | None = None  # Words alone on a line: a footnote, unless more data follow.
    for line, cells in rows:
        if len(cells) != width or cells[0] == start or not cells[-1] or "#" in cells[0][:2]:
            filled = _filled(cells)
            if not filled:
                continue
            if _is_comment(cells) or _trimmed(cells) == header:
                skipped += 1
                continue
            if _is_words(cells, filled, named):
                note, skipped = note or (line, cells), skipped + 1
                continue
            if _filled(cells[width:]) or (len(cells) < named and not ragged):
                raise _uneven(source, line, len(cells), width)
            cells = (cells + [""] * width)[:width]
        if note is not None:
            raise _uneven(source, note[0], _filled(note[1]), width)
        batch += cells
        lines.append(line)
        if len(batch) >= _BATCH_CELLS:
            batches.append(pa.array(batch, pa.large_string()))
            batch = []
    cells = pa.concat_arrays([*batches, pa.array(batch, pa.large_string())])
    return pc.utf8_trim(cells, _PADDING), np.array(lines, dtype=np.int64), skipped


def _uneven(source: str, line: int, count: int, width: int) -> InputError:
    cure = (
        "quote any cell that holds the separator"
        if count > width
        else "it may be truncated, so complete or remove that line"
    )
    return InputError(
        f"Line {line} of {source} has {count} cells where the header has {width}; {cure}."
    )


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell and cell.strip(_PADDING))


def _is_comment(cells: list[str]) -> bool:
    """A site may be called #7, so a full row needs a space after its mark."""
    first = cells[0].lstrip(_PADDING) if cells else ""
    return first.startswith(("# ", "##", "// ", "```")) or (
        first[:1] == "#" and _filled(cells) == 1
    )


def _is_marked(header: str) -> bool:
    return header.startswith("#") and role_of(header) is not None


def _is_words(cells: list[str], filled: int, named: int) -> bool:
    """Prose, such as a source or a footnote, where a row of data would be."""
    if filled > max(1, named // 2) or named < 2:
        return False
    words = [cell for cell in _trimmed(cells) if cell]
    prose = " " in words[0] or words[0].endswith(":") or (filled == 1 and len(cells) >= named)
    return prose and not any(map(is_figure, words)) and not re.match(r"\d+\W\w+\W+\d", words[0])


def _lacks_row_name(header: list[str], body: Sequence[Row]) -> bool:
    """R's write.table gives the column of row names no header cell."""
    rows = [cells for _, cells in body if not _is_comment(cells)]
    longer = all(len(cells) == len(header) + 1 for cells in rows)
    distinct = len({cells[0] for cells in rows}) == len(rows)
    return bool(rows) and longer and distinct and any(_filled(cells[-1:]) for cells in rows)


def _units(header: list[str], body: Sequence[Row]) -> dict[str, str]:
    """A second header row, told by words that stand where the rows below have numbers."""
    if len(body) < 3 or _is_comment(body[0][1]):
        return {}
    first, second = _trimmed(body[0][1]), body[1][1]
    if any(map(is_figure, first)) or first == header:
        return {}
    above_figures = [word for word, cell in zip(first, second, strict=False) if is_figure(cell)]
    gaps = {word for word in first if word.lower() in GAP_WORDS}
    if gaps >= set(above_figures) and not (above_figures and gaps >= set(first)):
        return {}
    return {name: unit.strip("()[]").strip("-") for name, unit in zip(header, first, strict=False)}
