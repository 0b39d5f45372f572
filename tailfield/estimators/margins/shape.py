"""The change of variable that the GEV and the GPD share, safe at shape 0."""

import numpy as np
from scipy import special


def straighten(z: np.ndarray, shape: np.ndarray | float) -> np.ndarray:
    """w = log(1 + ξz) / ξ, which is z at ξ = 0, and ±∞ past an end point.

    The GPD's survival is exp(−w), and the GEV's distribution function is exp(−exp(−w)).
    """
    shape = np.where(np.abs(shape) < 1e-100, 1e-100, shape)  # log1p is exact this close to 0.
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(shape * z, -1)) / shape


def bend(w: np.ndarray, shape: np.ndarray | float) -> np.ndarray:
    """z = (exp(ξw) − 1) / ξ, the inverse of `straighten`."""
    return w * special.exprel(shape * w)


def shapes_in_words(shapes: np.ndarray) -> str:
    low, median, high = np.nanquantile(shapes, [0.05, 0.5, 0.95])
    if f"{low:z.2f}" == f"{high:z.2f}":
        return f"the shape is about {median:z.2f} throughout"
    return f"the median shape is {median:z.2f} (90% of sites: {low:z.2f} to {high:z.2f})"
