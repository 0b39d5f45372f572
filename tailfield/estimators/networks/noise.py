"""The noise from which a trained network makes its draws."""

import numpy as np
from scipy import special

NOISE_SIZE = 4
_PLASTIC = 1.324717957244746  # Its inverse powers fill a square most evenly.
_STRIDES = np.array([1 / _PLASTIC, 1 / _PLASTIC**2, np.sqrt(2), np.sqrt(3)])


def even_noise(draws: int, seed: int) -> np.ndarray:
    """Standard normal rows (1, draw, NOISE_SIZE), from a randomly shifted Kronecker sequence.

    Every field gets the same noise, so the luck of independent draws would not average out over
    fields: it would widen or narrow all their intervals together.
    """
    shift = np.random.default_rng(seed).random(NOISE_SIZE)
    uniform = (shift + np.outer(np.arange(draws), _STRIDES)) % 1
    return special.ndtri(uniform.clip(1e-9, 1 - 1e-9))[None]
