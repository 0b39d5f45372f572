"""What every process family answers."""

from typing import ClassVar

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

    def summary(self) -> dict[str, float]:
        """The family's own parameters, which are also its constructor's arguments."""
        return {}
