"""Handing a closed-form gradient to autograd."""

import numpy as np
from torch import Tensor


def with_gradient(value: float | Tensor, *terms: tuple[Tensor, Tensor | np.ndarray]) -> Tensor:
    """A scalar equal to `value`, whose gradient by each (tensor, gradient) term is as given."""
    linear = sum(
        (tensor * (tensor.new_tensor(slope) if isinstance(slope, np.ndarray) else slope)).sum()
        for tensor, slope in terms
    )
    assert isinstance(linear, Tensor)
    return (linear - linear.detach()) + value
