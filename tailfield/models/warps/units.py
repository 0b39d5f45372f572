"""Units of a deep warp (Shao, Richards and Huser 2026, §2.2), each with its formula.

Each is injective for any parameters, starts at the identity and expects points on about [−½, ½]².
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from tailfield.models.warps.radial_stack import radial_stack


class Unit(nn.Module):
    def __init__(self, *shape: int, bound: float) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        self.bounds = {"raw": (-bound, bound)}

    def forward(self, points: Tensor, calibrate: bool) -> Tensor:
        raise NotImplementedError

    def penalty(self) -> Tensor:
        return self.raw.new_zeros(())


class Axial(Unit):
    """Each axis by itself: f(x) = x + c Σ_j (w_j − 1) σ(a(x − x_j)), with w_j > 0.

    The sigmoids' slopes sum to less than 1/c, so f' > 0. This is the paper's sum of sigmoids,
    written so that w = 1 is the identity and lies inside the allowed set.
    """

    KNOTS, STEEPNESS, SHARE = 11, 20.0, 0.098
    knots: Tensor

    def __init__(self) -> None:
        super().__init__(2, self.KNOTS, bound=4.0)
        knots = torch.linspace(-0.5, 0.5, self.KNOTS, dtype=torch.float64)
        self.register_buffer("knots", knots, persistent=False)

    def forward(self, points: Tensor, calibrate: bool) -> Tensor:
        steps = torch.sigmoid(self.STEEPNESS * (points.T[:, :, None] - self.knots))
        return points + self.SHARE * (steps @ torch.expm1(self.raw)[:, :, None])[:, :, 0].T


class RadialBasis(Unit):
    """3^l × 3^l layers s ↦ s + w (s − c) exp(−b‖s − c‖²), with b = 2(3^l − 1)².

    −1 < w < e^(3/2)/2 keeps a layer injective (Perrin and Monestiez 1999). From resolution 2 on,
    Σ w² is penalised (§3.2).
    """

    MAX_WEIGHT = math.exp(1.5) / 2
    centres: Tensor

    def __init__(self, resolution: int) -> None:
        side = 3**resolution
        super().__init__(side * side, bound=6.0)
        axis = torch.linspace(-0.5, 0.5, side, dtype=torch.float64)
        self.register_buffer("centres", torch.cartesian_prod(axis, axis), persistent=False)
        self.rate, self.penalised = 2.0 * (side - 1) ** 2, resolution > 1

    def weights(self) -> Tensor:
        return (1 + self.MAX_WEIGHT) * torch.sigmoid(self.raw - math.log(self.MAX_WEIGHT)) - 1

    def forward(self, points: Tensor, calibrate: bool) -> Tensor:
        return radial_stack(points, self.weights(), self.centres, self.rate)

    def penalty(self) -> Tensor:
        return self.weights().square().sum() if self.penalised else super().penalty()


class Mobius(Unit):
    """z ↦ z / (1 + cz): any Möbius map, up to the shift, turn and scale that are aligned away.

    |c| < 0.8 / max|z| over the training sites, so the pole −1/c lies outside the domain.
    """

    radius: Tensor

    def __init__(self) -> None:
        super().__init__(2, bound=20.0)
        self.register_buffer("radius", torch.tensor(math.sqrt(0.5), dtype=torch.float64))

    def forward(self, points: Tensor, calibrate: bool) -> Tensor:
        radius = points.square().sum(1).max().sqrt() if calibrate else self.radius
        self.radius = radius.detach()
        c = 0.8 * self.raw / (radius * torch.sqrt(1 + self.raw.square().sum()))
        z = torch.view_as_complex(points.contiguous())
        return torch.view_as_real(z / (1 + torch.view_as_complex(c) * z))


class Linear(Unit):
    """The symmetric matrix of determinant 1 with first row (e^a, b): geometric anisotropy."""

    def __init__(self) -> None:
        super().__init__(2, bound=5.0)

    def matrix(self) -> Tensor:
        stretch, shear = self.raw[0].exp(), self.raw[1]
        return torch.stack([stretch, shear, shear, (1 + shear * shear) / stretch]).reshape(2, 2)

    def forward(self, points: Tensor, calibrate: bool) -> Tensor:
        return points @ self.matrix()


UNITS: dict[str, Callable[[], Unit]] = {
    "aw": Axial,
    "rbf1": lambda: RadialBasis(1),
    "rbf2": lambda: RadialBasis(2),
    "mobius": Mobius,
    "linear": Linear,
}
