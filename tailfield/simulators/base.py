"""The contract of a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

# From a site j for every row, and a chance p for all or for each: survival probabilities
# (row, site) with the model's law, given that the one at j is below p.
Exceeding = Callable[[np.ndarray, np.ndarray | float], np.ndarray]


class Sampler(ABC):
    """`method` names how the Gaussian field is drawn, and so why a sampler is not `exact`."""

    exact: bool
    method: str

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Independent fields or events on the process's own scale, a row each."""

    def given_exceedance(self, size: int, rng: np.random.Generator) -> Exceeding:
        """Prepare to draw about `size` rows in all, each given that one site is extreme."""
        raise NotImplementedError

    def offers(self, ability: str) -> bool:
        """Whether this sampler has the optional method of that name."""
        return getattr(type(self), ability) is not getattr(Sampler, ability)
