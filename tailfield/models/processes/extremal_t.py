"""Families whose spectral functions are powers of a Gaussian field's positive part."""

import math

import torch
from scipy import special
from torch import Tensor

from tailfield.errors import InputError
from tailfield.models.processes.base import MaxStable
from tailfield.models.processes.tails import log_student_cdf, log_student_density
from tailfield.models.variograms import scalar_parameter


class Schlather(MaxStable):
    """θ = 1 + √((1 − ρ)/2) (Schlather 2002).

    V = (x + y + c) / (2xy), with c² = x² + y² − 2ρxy.
    """

    name = "schlather"
    correlated = True

    def theta(self, gamma: Tensor) -> Tensor:
        return 1 + (gamma.clamp_min(1e-300) / 2).sqrt()

    def log_share(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        """A = (c + d) / (2c) with d = y − ρx. Where d < 0, c + d = x²(1 − ρ²) / (c − d)."""
        d, spread = y - x + gamma * x, x * x * gamma * (2 - gamma)
        c = torch.sqrt(d * d + spread)
        return torch.log(torch.where(d < 0, spread / (c + d.abs()), c + d) / (2 * c))

    def log_cross(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        product = x * y
        square = (x - y).square() + 2 * gamma * product
        return torch.log(product.square() * gamma * (1 - gamma / 2) / (square * square.sqrt()))


class ExtremalT(MaxStable):
    """θ = 2 T_{df+1}(√((df + 1)(1 − ρ)/(1 + ρ))) (Opitz 2013).

    V = T_{df+1}(w(x, y))/x + T_{df+1}(w(y, x))/y, with w = ((y/x)^(1/df) − ρ) / b and
    b² = (1 − ρ²) / (df + 1). Torch has no Student's T, so no gradient flows to df.
    """

    name = "extremal-t"
    correlated = True

    def __init__(self, df: float = 4.0) -> None:
        super().__init__()
        if not 0 < df < math.inf:
            raise InputError(f"The degrees of freedom must be positive, not {df:g}.")
        self.log_df = scalar_parameter(math.log(df))
        self.bounds = {"log_df": (math.log(0.2), math.log(100))}

    def theta(self, gamma: Tensor) -> Tensor:
        df = self.summary()["df"] + 1
        point = torch.sqrt(df * gamma / (2 - gamma)).detach().cpu().numpy()
        return gamma.new_tensor(2 * special.stdtr(df, point))

    def log_share(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        df = self.summary()["df"]
        return log_student_cdf(_arguments(x, y, gamma, df)[2], df + 1)

    def log_cross(self, x: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        df = self.summary()["df"]
        log_power, b, w = _arguments(x, y, gamma, df)
        return log_student_density(w, df + 1) + log_power + torch.log(y / (df * b))

    def summary(self) -> dict[str, float]:
        return {"df": math.exp(self.log_df.item())}


def _arguments(x: Tensor, y: Tensor, gamma: Tensor, df: float) -> tuple[Tensor, Tensor, Tensor]:
    log_power, b = torch.log(y / x) / df, torch.sqrt(gamma * (2 - gamma) / (df + 1))
    return log_power, b, (log_power.exp() - 1 + gamma) / b
