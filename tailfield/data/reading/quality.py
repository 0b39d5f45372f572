"""What quality flags mean, and a count over all files of what they did."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tailfield.data.reading.request import Request
from tailfield.errors import InputError
from tailfield.feedback import some_of

TRACES = "trace amounts as zero"
_BAD = re.compile(
    r"(\w+[ _])?(bad|suspect|suspicious|fail(ed|ure)?|erroneous|error|wrong"
    r"|invalid|rejected|doubtful|dubious|questionable|missing|accumulated)([ _]\w+)*"
)
_GOOD = re.compile(r"|na|ok(ay)?|good([ _]\w+)?|valid(ated)?|pass(ed)?|approved|checked|correct")


@dataclass
class Tally:
    """`took` counts the values that were changed, by what they were taken as. `flags` counts the
    values under each flag of unknown meaning."""

    took: Counter[str] = field(default_factory=Counter)
    flags: Counter[tuple[str, str]] = field(default_factory=Counter)
    flagged: bool = False  # Whether any flags were found.

    def count(self, what: str, number: int) -> None:
        self.took[what] += int(number)

    def notes(self, request: Request, source: str) -> list[str]:
        if request.good_flags is not None and not self.flagged:
            raise InputError(
                f"No quality flags were found in {source}; name their column with --columns "
                "flag=NAME, or leave out --good-flags."
            )
        notes = [f"Took {number:,} {what}." for what, number in self.took.items() if number]
        codes: Counter[str] = Counter()
        for (_, code), number in self.flags.items():
            codes[code] += number
        if len(codes) > 1 and not all(_GOOD.fullmatch(code.lower()) for code in codes):
            columns = list(dict.fromkeys(repr(column) for column, _ in self.flags))
            found = [f"{code or 'blank'} ({number:,})" for code, number in codes.most_common()]
            notes.append(
                f"Warning: {some_of(columns, 2)} looks like a quality flag whose meaning is not "
                f"known, so values were kept under {some_of(found, 10)}; list the flags of sound "
                "values with --good-flags, or pass --good-flags all."
            )
        return notes


def verdicts(
    column: str,
    flags: Sequence[str],
    counts: np.ndarray,
    failures: set[str] | None,
    request: Request,
    tally: Tally,
) -> np.ndarray:
    """Which of the flags make a value a gap. `counts` values bear each, and `failures` holds the
    bad ones if they are known."""
    tally.flagged = True
    words = [flag.lower() for flag in flags]
    if request.good_flags is not None:
        bad = [not is_listed(word, request.good_flags) for word in words]
    elif failures is not None:
        bad = [word in failures for word in words]
    else:
        bad = [says_bad(word) for word in words]
        for flag, count, refused in zip(flags, counts.tolist(), bad, strict=True):
            if count and not refused:
                tally.flags[column, flag] += count
    tally.count(f"value(s) as gaps, by their flags in {column!r}", counts[np.array(bad)].sum())
    return np.array(bad)


def says_bad(meaning: str) -> bool:
    return _BAD.fullmatch(meaning.lower()) is not None and not meaning.lower().startswith("no")


def is_listed(flag: str, good: Sequence[str]) -> bool:
    """No flag at all is good. A cell with several, such as A:e, is good if each one is."""
    listed = {"", *(_plain(code) for code in good)}
    parts = {_plain(part) for part in re.split("[,:; ]", flag)}
    return "all" in listed or _plain(flag) in listed or parts <= listed


def _plain(code: str) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", code)
