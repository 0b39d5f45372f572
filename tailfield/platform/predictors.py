"""A stored network or fit as something that answers questions, for MLflow and for HTTP."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailfield.data.space.sites import Sites
from tailfield.diagnostics.agreement import chi_level
from tailfield.errors import InputError
from tailfield.estimators.networks.estimates import answers, length_factor
from tailfield.estimators.networks.network import Network
from tailfield.estimators.networks.posterior import DEFAULT_DRAWS
from tailfield.estimators.networks.storage import is_network, load_network
from tailfield.estimators.problem import choose_device
from tailfield.estimators.result import Fit
from tailfield.estimators.storage import fit_folder, load_fit


class NetworkPredictor:
    kind = "network"

    def __init__(self, network: Network) -> None:
        self.network = network

    def metadata(self) -> dict[str, Any]:
        prior = self.network.prior
        return {"spec": self.network.spec.options(), "shape": prior.shape, "spacing": prior.spacing}

    def predict(self, fields: Any, params: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Unit Fréchet fields to named arrays. `params` may hold draws, seed and spacing."""
        given = dict(params or {})
        pooled = self.network.encode(self.network.check(fields))
        draws, seed = int(given.get("draws", DEFAULT_DRAWS)), int(given.get("seed", 0))
        return self.answer(pooled, draws, seed, given.get("spacing") or None)

    def answer(
        self, pooled: np.ndarray, draws: int, seed: int, spacing: float | None
    ) -> dict[str, np.ndarray]:
        factor = length_factor(self.network, spacing)
        found = answers(self.network, pooled, draws, seed, factor)
        return found | {"distance": self.network.prior.distances * factor}


class FitPredictor:
    kind = "fit"

    def __init__(self, fit: Fit) -> None:
        self.fit, self.lonlat = fit, fit.data.sites.lonlat
        self.columns = ["lon", "lat"] if self.lonlat else ["x", "y"]
        self.covariates, self.has_nugget = (
            fit.spec.site_covariate or (),
            fit.model.geometry.has_nugget,
        )
        self.chi_level = chi_level(fit.spec)

    def metadata(self) -> dict[str, Any]:
        return {
            "spec": self.fit.spec.options(),
            "parameters": self.fit.parameters,
            "converged": self.fit.converged,
            "warnings": self.fit.warnings,
            "coordinates": self.columns,
            "covariates": self.covariates,
            "uses_names": self.has_nugget,
            "q": self.chi_level,
            "distance_unit": self.fit.data.sites.distance_unit,
            "sites": len(self.fit.data.sites),
        }

    def predict(self, sites: Any, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """A table of sites, or rows of two coordinates, to χ between them. `params` may hold its
        level q; 0 is the limit."""
        return self.fit.model.chi(self.sites(sites), q=(params or {}).get("q") or None).to_pandas()

    def sites(self, given: Any) -> Sites:
        table, needed = isinstance(given, pd.DataFrame), [*self.columns, *self.covariates]
        if not table and not self.covariates:
            sites = Sites.from_coords(given, lonlat=self.lonlat)
        elif table and set(needed) <= set(given.columns):
            sites = Sites.from_coords(given[self.columns], given.get("site"), self.lonlat)
            numbers = {
                name: pd.to_numeric(given[name], errors="coerce") for name in self.covariates
            }
            sites = sites.labelled({name: v.to_numpy(float) for name, v in numbers.items()})
        else:
            raise InputError(
                f"The fit takes a table with the columns {', '.join(needed)}; give them all."
            )
        if len(repeated := sites.names[pd.Index(sites.names).duplicated()]) and self.has_nugget:
            raise InputError(f"More than one site is named {repeated[0]}; give each its own name.")
        if self.lonlat and (np.abs(sites.coords) > [360, 90]).any():
            raise InputError(
                "A site lies off the globe; give longitude, then latitude, in degrees."
            )
        return sites


def open_predictor(folder: Path, device: str = "cpu") -> NetworkPredictor | FitPredictor:
    if is_network(folder):
        return NetworkPredictor(load_network(folder, choose_device(device)))
    try:
        found = fit_folder(folder)
    except InputError:
        raise InputError(
            f"{folder} holds no network and no fit; give a folder that `train`, `fit` or `analyze` "
            "wrote, or a model URI such as runs:/ID/model."
        ) from None
    return FitPredictor(load_fit(found))
