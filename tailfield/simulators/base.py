"""What every sampler answers."""

from abc import ABC, abstractmethod

import numpy as np


class Sampler(ABC):
    """`method` names how the Gaussian field is drawn, and so why a sampler is not `exact`."""

    exact: bool
    method: str

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Independent fields or events on the process's own scale, a row each."""
