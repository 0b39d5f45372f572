"""A coarse search for the range, ahead of an optimiser."""

from collections.abc import Callable

import numpy as np
import torch

from tailfield.models.variograms import Variogram

_SHIFTS = np.arange(-5.0, 4.0)


@torch.no_grad()
def scan_range(variogram: Variogram, loss: Callable[[], float]) -> None:
    """Leave the range at the best of nine multiples of itself.

    A loss is flat where every pair is independent, and a descent from a worse start may end there.
    """
    candidates, losses = variogram.log_range.item() + _SHIFTS, []
    for log_range in candidates:
        variogram.log_range.fill_(log_range)
        losses.append(loss())
    variogram.log_range.fill_(candidates[np.nanargmin(losses)])
