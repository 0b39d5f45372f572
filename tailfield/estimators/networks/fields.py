"""Simulated fields beside the truth that gave them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Fields:
    """Examples with their truth: `parameters`, `theta` by distance, and the number of each one's
    family in its prior. On a grid, `values` are unit Fréchet, by (field, y, x)."""

    values: np.ndarray
    parameters: np.ndarray
    theta: np.ndarray
    family: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: slice | np.ndarray) -> Fields:
        return Fields(*(array[index] for array in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Fields]) -> Fields:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))
