"""Families whose spectral functions are powers of a Gaussian field's positive part."""

import math

import torch
from scipy import special
from torch import Tensor

from tailfield.errors import InputError
from tailfield.models.processes.base import Process
from tailfield.models.variograms import scalar_parameter


class Schlather(Process):
    """θ = 1 + √((1 − ρ)/2) (Schlather 2002)."""

    name = "schlather"
    correlated = True

    def theta(self, gamma: Tensor) -> Tensor:
        return 1 + (gamma.clamp_min(1e-300) / 2).sqrt()


class ExtremalT(Process):
    """θ = 2 T_{df+1}(√((df + 1)(1 − ρ)/(1 + ρ))) (Opitz 2013)."""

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

    def summary(self) -> dict[str, float]:
        return {"df": math.exp(self.log_df.item())}
