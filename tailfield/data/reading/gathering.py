"""Opening many files in turn: showing progress, and saying the same thing of them only once."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tailfield.data.reading.formats import NotData, NoValues
from tailfield.data.records.lazy import LazyRecord
from tailfield.feedback import progress, some_of


def gather(
    sources: Sequence[Any], found: Mapping[Path, bool], read: Callable[[Any], LazyRecord]
) -> tuple[list[LazyRecord], list[str]]:
    """The records of the sources that hold the variable, and notes on the others.

    `found` says which files came from a folder, and so need not be data at all.
    """
    if len(sources) == 1:
        return [read(sources[0])], []
    parts: list[LazyRecord] = []
    aside: dict[type[NotData], list[str]] = {NoValues: [], NotData: []}
    first: dict[type, str] = {}
    with progress("Reading files", len(sources)) as advance:
        for source in sources:
            try:
                parts.append(read(source))
            except NotData as error:
                kind = NoValues if isinstance(error, NoValues) else NotData
                if not isinstance(source, Path) or not (kind is NoValues or found.get(source)):
                    raise
                aside[kind].append(str(source))
                first.setdefault(kind, str(error))
            advance(1)
    if not parts:
        raise NoValues(first.get(NoValues) or first[NotData])
    words = {
        NoValues: "without the variable or its values",
        NotData: "that hold no series with a place",
    }
    return _with_notes_once(parts), [
        f"Set aside {len(names):,} file(s) {words[kind]}: {some_of(names, 3)}."
        for kind, names in aside.items()
        if names
    ]


def _with_notes_once(parts: list[LazyRecord]) -> list[LazyRecord]:
    """Of notes that differ only in their file and their figures, the first stands for all."""

    def kind(note: str, part: LazyRecord) -> str:
        return re.sub(r"\d[\d,]*|(?<=the columns ).*", "", note.replace(part.source, ""))

    alike = defaultdict(list)
    for part in parts:
        for note in part.outline.notes:
            alike[kind(note, part)].append(note)
    notes = tuple(
        own[0] if len(set(own)) == 1 else f"{own[0]} Likewise in {len(own) - 1:,} more file(s)."
        for own in alike.values()
    )
    return [part.described(notes=notes) for part in parts]
