"""Families that can be simulated but not fitted. They test methods on data from another model."""

import math

import numpy as np
import torch
from torch import Tensor

from tailfield.data.space.sites import Sites
from tailfield.models.plane import Plane
from tailfield.models.processes.base import Process
from tailfield.models.processes.brown_resnick import BrownResnick
from tailfield.models.variograms import Matern


def _matern_plane(sites: Sites, scale: float, smoothness: float) -> Plane:
    """Richards and Wadsworth's Matérn (their 6), with the sites standing for their [−1, 1]²."""
    radius = float(np.ptp(sites.planar(), axis=0).max() / 2) or 1.0
    return Plane.on(sites, Matern(radius * scale / (2 * math.sqrt(smoothness)), smoothness))


class _TailIndependent(Process):
    def theta(self, gamma: Tensor) -> Tensor:
        return 2 - (gamma == 0).to(gamma.dtype)

    def chi_at(self, gamma: Tensor, q: float) -> Tensor:
        raise NotImplementedError(f"χ_q of {self.name} is not a function of γ alone.")


class MaxMixture(_TailIndependent):
    """max{ωX, (1 − ω)Y}: X is Brown–Resnick on the geometry, and Y a stationary Gaussian field on
    Fréchet margins, so χ = ω χ_X (Richards and Wadsworth, §3.2)."""

    name = "max-mixture"
    share = 0.3

    def body(self, sites: Sites) -> Plane:
        return _matern_plane(sites, 1.0, 1.2)

    def theta(self, gamma: Tensor) -> Tensor:
        return torch.where(gamma > 0, 2 - self.share * BrownResnick().chi(gamma), 1.0)


class InvertedMaxMixture(MaxMixture):
    """The reciprocal of the max-mixture."""

    name = "inverted-max-mixture"
    scale = "exponential"

    def theta(self, gamma: Tensor) -> Tensor:
        return _TailIndependent.theta(self, gamma)


class GaussianMixture(_TailIndependent):
    """A Gaussian field with the geometry's correlation when the central site is above its `level`
    quantile, and a stationary one otherwise (Richards and Wadsworth, §3.3)."""

    name = "gaussian-mixture"
    scale = "exponential"
    correlated = True
    level = 0.9

    def body(self, sites: Sites) -> Plane:
        return _matern_plane(sites, 2.0, 1.0)


class GaussianCopula(_TailIndependent):
    """A Gaussian field with a power variogram, on Pareto margins (Shao et al., B.3)."""

    name = "gaussian-copula"
    scale = "pareto"


SIMULATED: dict[str, type[Process]] = {
    family.name: family
    for family in (MaxMixture, InvertedMaxMixture, GaussianMixture, GaussianCopula)
}
