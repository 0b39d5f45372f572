"""Ensembles kept as a file a member."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tailfield.data.records import dates
from tailfield.data.records.calendar import MEMBER
from tailfield.data.records.lazy import LazyRecord

# As CMIP6, CMIP5, CORDEX and others name a member. Several in one entry name it together.
_ATTRIBUTES = (
    ("variant_label",),
    ("realization", "initialization_method", "physics_version"),
    ("realization_index",),
    ("driving_model_ensemble_member",),
    ("ensemble_member",),
    ("ensemble_member_id",),
    ("member_id",),
    ("member",),
)
_IN_NAME = re.compile(
    r"(?<![a-z])(r\d+i\d+p\d+(f\d+)?|(member|mem|ens(emble)?|run|reali[sz]ation)[-_.]?\d+)",
    re.IGNORECASE,
)


def with_members(parts: Sequence[LazyRecord]) -> Sequence[LazyRecord]:
    """Each file labelled with its member, by an attribute or else by its name.

    run1 and run2 may also be one run's halves, so names count only for files that overlap.
    """
    if len(parts) < 2 or any(MEMBER in part.outline.labels for part in parts):
        return parts
    choices = [[_stated(part, keys) for part in parts] for keys in _ATTRIBUTES]
    names = next((own for own in choices if all(own) and len(set(own)) > 1), None)
    if names is None:
        found = [_IN_NAME.findall(Path(part.source).as_posix()) for part in parts]
        names = [own[-1][0] if own else "" for own in found]
        if not all(names) or len(set(names)) == 1 or not _overlap(parts):
            return parts
    numbered = all(name.isdecimal() for name in names)
    return [
        part.described(labels=part.outline.labels | {MEMBER: np.full(len(part.outline), name)})
        for part, name in zip(parts, [*map(int, names)] if numbered else names, strict=True)
    ]


def _stated(part: LazyRecord, keys: tuple[str, ...]) -> str:
    attrs = part.outline.attrs
    return "-".join(str(attrs[key]) for key in keys if key in attrs)


def _overlap(parts: Sequence[LazyRecord]) -> bool:
    """Whether two files begin at the same time and site."""
    starts = {(dates.show_time(p.outline.times[0]), p.outline.sites.names[0]) for p in parts}
    return len(starts) < len(parts)
