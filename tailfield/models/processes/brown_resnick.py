"""Families with log-Gaussian spectral functions."""

import torch
from torch import Tensor

from tailfield.models.processes.base import Process


class BrownResnick(Process):
    """θ = 2Φ(√(γ/2)) (Kabluchko, Schlather and de Haan 2009)."""

    name = "brown-resnick"

    def theta(self, gamma: Tensor) -> Tensor:
        return 1 + torch.erf(gamma.clamp_min(1e-300).sqrt() / 2)


class Smith(BrownResnick):
    """Brown–Resnick with γ = ½ h'Σ⁻¹h: smoothness 2 after a linear warp (Smith 1990)."""

    name = "smith"


class InvertedBrownResnick(BrownResnick):
    """1/Z for a Brown–Resnick field Z, whose θ it reports (Wadsworth and Tawn 2012)."""

    name = "inverted-brown-resnick"
    scale = "exponential"

    def chi(self, gamma: Tensor) -> Tensor:
        return (gamma == 0).to(gamma.dtype)

    def chi_at(self, gamma: Tensor, q: float) -> Tensor:
        """χ_q = (1 − q)^(θ − 1)."""
        return (1 - q) ** (self.theta(gamma) - 1)


class RPareto(BrownResnick):
    """The Brown–Resnick r-Pareto process (de Fondeville and Davison 2018)."""

    name = "r-pareto"
    scale = "pareto"

    def chi_at(self, gamma: Tensor, q: float) -> Tensor:
        """Threshold stability makes χ_q the same at every level that the model reaches."""
        return self.chi(gamma)
