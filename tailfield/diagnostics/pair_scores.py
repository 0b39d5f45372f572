"""The ranks of just those sites that some pairs touch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.estimators.empirical import rank_levels


@dataclass(frozen=True, eq=False)
class PairScores:
    """`scores` (site, time) holds rank / (n + 1); `first` and `second` index its rows."""

    scores: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, first: np.ndarray, second: np.ndarray) -> PairScores:
        used, index = np.unique(np.concatenate([first, second]), return_inverse=True)
        return cls(rank_levels(values[:, used]), *np.split(index, 2))

    def __len__(self) -> int:
        return len(self.first)
