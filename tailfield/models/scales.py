"""The standard margins on which processes live, by way of the survival probability P(X > x)."""

import numpy as np

SMALLEST = 1e-15  # Keeps a value on a fitted end point finite on every scale.


def from_survival(survival: np.ndarray, scale: str) -> np.ndarray:
    """Values on the `pareto`, `frechet` or `exponential` scale. Gaps stay gaps."""
    survival = np.clip(survival, SMALLEST, 1 - SMALLEST)
    if scale == "pareto":
        return 1 / survival
    return -1 / np.log1p(-survival) if scale == "frechet" else -np.log(survival)


def to_survival(values: np.ndarray, scale: str) -> np.ndarray:
    if scale == "pareto":
        return 1 / np.maximum(values, 1)
    return -np.expm1(-1 / values) if scale == "frechet" else np.exp(-values)
