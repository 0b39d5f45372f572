"""A stack of radial layers in one compiled pass, with a plain twin for tests and GPUs."""

import math
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

_NEGLIGIBLE_EXPONENT = 40.0  # exp(−40) is below the rounding of a double.


def radial_stack(points: Tensor, weights: Tensor, centres: Tensor, rate: float) -> Tensor:
    """Apply s ↦ s + w (s − c) exp(−rate ‖s − c‖²) for each weight w and centre c in turn."""
    if points.device.type != "cpu":
        return plain_radial_stack(points, weights, centres, rate)
    return _RadialStack.apply(points.contiguous(), weights, centres, rate)


def plain_radial_stack(points: Tensor, weights: Tensor, centres: Tensor, rate: float) -> Tensor:
    for weight, centre in zip(weights, centres, strict=True):
        offset = points - centre
        points = points + weight * offset * torch.exp(-rate * offset.square().sum(1, keepdim=True))
    return points


class _RadialStack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, weights: Tensor, centres: Tensor, rate: float) -> Tensor:
        ctx.save_for_backward(points, weights, centres)
        ctx.rate = rate
        arrays = [tensor.detach().numpy() for tensor in (points, weights, centres)]
        return torch.from_numpy(_forward(*arrays, rate))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None, None]:
        arrays = [tensor.detach().numpy() for tensor in ctx.saved_tensors]
        by_point, by_weight = _backward(*arrays, ctx.rate, grads[0].contiguous().numpy())
        return torch.from_numpy(by_point), torch.from_numpy(by_weight), None, None


@njit(cache=True)
def _trace(
    point: np.ndarray, weights: np.ndarray, centres: np.ndarray, rate: float, path: np.ndarray
) -> tuple[float, float]:
    """Move one point through the layers, noting each layer's offset and bump in `path`."""
    x, y = point[0], point[1]
    for k in range(len(weights)):
        dx, dy = x - centres[k, 0], y - centres[k, 1]
        exponent = rate * (dx * dx + dy * dy)
        bump = math.exp(-exponent) if exponent < _NEGLIGIBLE_EXPONENT else 0.0
        path[k, 0], path[k, 1], path[k, 2] = dx, dy, bump
        x, y = x + weights[k] * bump * dx, y + weights[k] * bump * dy
    return x, y


@njit(cache=True)
def _forward(
    points: np.ndarray, weights: np.ndarray, centres: np.ndarray, rate: float
) -> np.ndarray:
    moved, path = np.empty_like(points), np.empty((len(weights), 3))
    for i in range(len(points)):
        moved[i, 0], moved[i, 1] = _trace(points[i], weights, centres, rate, path)
    return moved


@njit(cache=True)
def _backward(
    points: np.ndarray, weights: np.ndarray, centres: np.ndarray, rate: float, grad: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    by_point, by_weight = np.empty_like(points), np.zeros(len(weights))
    path = np.empty((len(weights), 3))
    for i in range(len(points)):
        _trace(points[i], weights, centres, rate, path)
        gx, gy = grad[i, 0], grad[i, 1]
        for k in range(len(weights) - 1, -1, -1):
            dx, dy, bump = path[k, 0], path[k, 1], path[k, 2]
            along, pull = gx * dx + gy * dy, weights[k] * bump
            by_weight[k] += along * bump
            gx += pull * (gx - 2 * rate * along * dx)
            gy += pull * (gy - 2 * rate * along * dy)
        by_point[i, 0], by_point[i, 1] = gx, gy
    return by_point, by_weight
