"""The axis along which a pair's likelihood is tabulated and differenced.

It is log γ, or log((1 − ρ)/(1 + ρ)) for a family with a correlation, whose γ must stay below 2.
"""

import numpy as np

from tailfield.estimators.pairwise.likelihood import SMALLEST_GAMMA
from tailfield.models.process import Process

LARGEST_GAMMA = 1e3  # From here on a pair is independent, to the last digit.
STEP = 1e-3
OFFSETS = np.array([[-STEP], [0.0], [STEP]])


def to_axis(gamma: np.ndarray, process: Process) -> tuple[np.ndarray, np.ndarray]:
    """The place of γ, and its derivative by γ. Past either end the place is fixed."""
    held = np.clip(gamma, SMALLEST_GAMMA, 1.5 if process.correlated else LARGEST_GAMMA)
    if not process.correlated:
        return np.log(held), (held == gamma) / held
    return np.log(held / (2 - held)), (held == gamma) * (1 / held + 1 / (2 - held))


def from_axis(place: np.ndarray, process: Process) -> np.ndarray:
    return 2 / (1 + np.exp(-place)) if process.correlated else np.exp(place)


def differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value, slope and curvature, from values at the three `OFFSETS`."""
    below, at, above = values
    return at, (above - below) / (2 * STEP), (above - 2 * at + below) / STEP**2
