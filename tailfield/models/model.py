"""A process family on a geometry, with its margins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from tailfield.data.space.sites import Sites
from tailfield.errors import InputError
from tailfield.models.geometry import Geometry
from tailfield.models.margins.base import Margins
from tailfield.models.plane import Plane
from tailfield.models.processes import PROCESSES, Process, Smith
from tailfield.models.risks import EventRule
from tailfield.models.variograms import VARIOGRAMS, Variogram
from tailfield.models.warps.deep import DeepWarp


@dataclass(frozen=True, eq=False)
class Model:
    """`margins` is None on the process's own scale; `events` is for r-Pareto models alone."""

    process: Process
    geometry: Geometry
    margins: Margins | None = None
    events: EventRule | None = None

    @property
    def parameters(self) -> dict[str, float]:
        found = self.geometry.summary() | self.process.summary()
        return found | _storm_covariance(self.geometry) if type(self.process) is Smith else found

    def chi(self, sites: Sites, others: Sites | None = None) -> xr.DataArray:
        """The limiting chance that one site is extreme given that the other is."""
        return self._table("chi", self.process.chi, sites, others)

    def theta(self, sites: Sites, others: Sites | None = None) -> xr.DataArray:
        """The extremal coefficient of each pair."""
        return self._table("theta", self.process.theta, sites, others)

    @torch.no_grad()
    def pair_chi(
        self, sites: Sites, first: np.ndarray, second: np.ndarray, q: float | None = None
    ) -> np.ndarray:
        """χ, or χ_q at the level q, between two broadcast arrays of site indices."""
        gamma = torch.from_numpy(self.geometry.pairs(sites, first, second))
        return (self.process.chi(gamma) if q is None else self.process.chi_at(gamma, q)).numpy()

    @torch.no_grad()
    def _table(
        self, name: str, measure: Callable[[Tensor], Tensor], sites: Sites, others: Sites | None
    ) -> xr.DataArray:
        values = measure(torch.from_numpy(self.geometry.matrix(sites, others))).numpy()
        coords = {"site": sites.names, "site2": (sites if others is None else others).names}
        return xr.DataArray(values, coords, ("site", "site2"), name=name)


def make_variogram(
    process: str, correlation: str | None, range: float, smoothness: float
) -> Variogram:
    """The variogram that suits the process. Smith's smoothness is 2, and is not fitted."""
    if process not in PROCESSES:
        raise InputError(f"There is no process {process!r}; use one of {', '.join(PROCESSES)}.")
    family = PROCESSES[process]
    if correlation is not None and not family.correlated:
        raise InputError(f"{process} has no correlation; use it with schlather or extremal-t.")
    if correlation == "power" or (correlation or "power") not in VARIOGRAMS:
        raise InputError(f"There is no correlation {correlation!r}; use powexp, matern or cauchy.")
    kind = VARIOGRAMS[correlation or ("powexp" if family.correlated else "power")]
    variogram = kind(range, 2.0 if family is Smith else smoothness)
    variogram.log_smoothness.requires_grad_(family is not Smith)
    return variogram


def _storm_covariance(geometry: Geometry) -> dict[str, float]:
    """Smith's Σ, from ½ h'Σ⁻¹h = ‖hA‖² / range², where the warp is a matrix A."""
    if not isinstance(geometry, Plane):
        return {}
    matrix, warp = np.eye(2), geometry.warp
    if warp is not None:
        if not isinstance(warp, DeepWarp) or warp.names:
            return {}
        matrix = (warp.linear.matrix() @ warp.alignment).detach().cpu().numpy()
    sigma = geometry.summary()["range"] ** 2 / 2 * np.linalg.inv(matrix @ matrix.T)
    return {"cov11": float(sigma[0, 0]), "cov12": float(sigma[0, 1]), "cov22": float(sigma[1, 1])}
