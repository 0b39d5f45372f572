"""What every process family answers."""

from typing import ClassVar

import torch
from torch import Tensor, nn


class Process(nn.Module):
    """A family of extremal dependence, built on a Gaussian field with semivariogram γ.

    `scale` names its own margins (see `models.scales`). Where `correlated` holds, the field has
    unit variance and γ = 1 − ρ; otherwise γ is the power variogram or the regional one.
    """

    name: ClassVar[str]
    scale: ClassVar[str] = "frechet"
    correlated: ClassVar[bool] = False

    def theta(self, gamma: Tensor) -> Tensor:
        """The extremal coefficient of a pair, in [1, 2]."""
        raise NotImplementedError

    def chi(self, gamma: Tensor) -> Tensor:
        """χ = lim P(one site is above its q-quantile | the other is), as q → 1."""
        return 2 - self.theta(gamma)

    def chi_at(self, gamma: Tensor, q: float) -> Tensor:
        """χ_q = (1 − 2q + q^θ) / (1 − q), the same probability at the level q."""
        return (1 - 2 * q + q ** self.theta(gamma)) / (1 - q)

    def log_density(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        """log ∂²F/∂x∂y, where F is a pair's distribution function on the family's own scale."""
        raise NotImplementedError

    def log_partial(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        """log ∂F/∂x: the first site has the value x, and the second is censored at y ≤ x."""
        raise NotImplementedError

    def log_cdf(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        """log F: both sites are censored."""
        raise NotImplementedError

    def summary(self) -> dict[str, float]:
        """The family's own parameters, which are also its constructor's arguments."""
        return {}


class MaxStable(Process):
    """F = exp(−V) on unit Fréchet margins. A family gives the derivatives of its exponent V.

    V is homogeneous of order −1, so V = A(x, y)/x + A(y, x)/y with A = −x² ∂V/∂x, and the density
    is (A(x, y) A(y, x) + C) exp(−V) / (xy)² with C = −(xy)² ∂²V/∂x∂y.
    """

    def log_share(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        """log A."""
        raise NotImplementedError

    def log_cross(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        """log C."""
        raise NotImplementedError

    def log_density(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        first, second = self.log_share(x, y, gamma), self.log_share(y, x, gamma)
        either = torch.logaddexp(first + second, self.log_cross(x, y, gamma))
        return either - first.exp() / x - second.exp() / y - 2 * torch.log(x * y)

    def log_partial(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        first, second = self.log_share(x, y, gamma), self.log_share(y, x, gamma)
        return first - first.exp() / x - second.exp() / y - 2 * x.log()

    def log_cdf(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        return -self.log_share(x, y, gamma).exp() / x - self.log_share(y, x, gamma).exp() / y
