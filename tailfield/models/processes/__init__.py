"""Process families."""

from tailfield.models.processes.base import Process
from tailfield.models.processes.brown_resnick import (
    BrownResnick,
    InvertedBrownResnick,
    RPareto,
    Smith,
)
from tailfield.models.processes.extremal_t import ExtremalT, Schlather

PROCESSES: dict[str, type[Process]] = {
    family.name: family
    for family in (RPareto, BrownResnick, InvertedBrownResnick, Schlather, Smith, ExtremalT)
}
