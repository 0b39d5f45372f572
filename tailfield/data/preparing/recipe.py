"""The steps that `prepare` is asked for, checked before any file is read."""

import re
from dataclasses import dataclass

from tailfield.errors import InputError

MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_INITIALS = "".join(name[0] for name in MONTH_NAMES)


@dataclass(frozen=True)
class Recipe:
    """Each field is the `prepare` option of that name."""

    season: str | None = None
    sum: str | None = None
    mean: str | None = None
    rolling: bool = False
    negate: bool = False
    maxima: str | None = None
    year_start: int | None = None
    max_missing: float = 0.1
    thin: int | None = None
    decluster: int | None = None

    def __post_init__(self) -> None:
        reductions = sum(step is not None for step in (self.maxima, self.thin, self.decluster))
        years = {"year", "water-year"} & {self.maxima, self.sum, self.mean}
        rules = [
            (self.sum and self.mean, "Give --sum or --mean, not both."),
            (self.rolling and not self.window, "--rolling needs a window; add --sum or --mean."),
            (reductions > 1, "Give only one of --maxima, --thin and --decluster."),
            (not 0 <= self.max_missing < 1, "--max-missing is a share; give 0 or more, below 1."),
            (self.year_start and not years, "--year-start moves yearly blocks; add --maxima year."),
            (self.year_start not in (None, *range(1, 13)), "Give --year-start a month, 1 to 12."),
            (min(self.thin or 1, self.decluster or 1) < 1, "Give --thin or --decluster 1 or more."),
        ]
        for broken, sentence in rules:
            if broken:
                raise InputError(sentence)
        if self.season is not None:
            season_months(self.season)

    @property
    def window(self) -> str | None:
        return self.sum or self.mean


def season_months(text: str) -> tuple[int, ...]:
    """The months in their order, from DJF, 12,1,2, Nov-Mar or 6."""
    word = text.strip().lower()
    ends = [_month(part.strip()) for part in re.split("[-,]", word)]
    if len(ends) == 2 and "-" in word and all(ends):
        return _run(ends[0], (ends[1] - ends[0]) % 12 + 1)
    if "-" not in word and all(ends) and len(set(ends)) == len(ends):
        return in_season_order(ends)
    starts = [k + 1 for k in range(12) if (2 * _INITIALS).startswith(word, k)]
    if len(starts) != 1 or not 2 <= len(word) <= 12:
        raise InputError(f"--season cannot read {text!r}; write it as DJF, Nov-Mar or 6,7,8.")
    return _run(starts[0], len(word))


def in_season_order(months: list[int]) -> tuple[int, ...]:
    """Starting after the longest break, so that 1,2,12 is a winter."""
    ordered = sorted(months)
    breaks = [(month - ordered[k - 1]) % 12 for k, month in enumerate(ordered)]
    first = breaks.index(max(breaks))
    return tuple(ordered[first:] + ordered[:first])


def _run(first: int, length: int) -> tuple[int, ...]:
    return tuple((first + k - 1) % 12 + 1 for k in range(length))


def _month(word: str) -> int:
    """0 for anything that is no month."""
    if re.fullmatch(r"0?[1-9]|1[0-2]", word):
        return int(word)
    return MONTH_NAMES.index(word[:3]) + 1 if word[:3] in MONTH_NAMES and word.isalpha() else 0
