"""`predict`: a fitted model at any sites."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from tailfield.data.memory.limits import require_memory
from tailfield.data.outputs import STAMP_ATTRIBUTE, Output
from tailfield.data.reading.sources import read_sites
from tailfield.data.space.sites import Sites
from tailfield.diagnostics.agreement import chi_level
from tailfield.estimators.result import Fit
from tailfield.estimators.storage import load_fit
from tailfield.feedback import some_of, warn
from tailfield.platform.outcome import Outcome
from tailfield.platform.workflows.fit import fit_identity

_FAR = 0.25  # Of the training domain's diagonal.


def predict(fit: Fit, sites: Sites | None = None, references: Sequence[str] = ()) -> xr.Dataset:
    """χ and θ between the sites and the `references` among them (all, if none is named), with
    each site's warped position or its region. By default the sites are the fit's own."""
    model, sites = fit.model, fit.data.sites if sites is None else sites
    others = sites.index(references) if references else np.arange(len(sites))
    what = f"χ between {len(sites):,} and {len(others):,} sites"
    require_memory(48 * len(sites) * len(others), what, "name a few with --reference")
    fields = model.geometry.site_fields(sites)
    _warn_if_far(fit.data.sites, sites)
    axes = dict(zip(("lon", "lat") if sites.lonlat else ("x", "y"), sites.coords.T, strict=True))
    result = xr.Dataset({name: ("site", values) for name, values in fields.items()})
    result["chi"] = model.chi(sites, sites.take(others))
    result["theta"] = model.theta(sites, sites.take(others))
    if (level := chi_level(fit.spec)) is not None:
        chi_q = model.pair_chi(sites, np.arange(len(sites))[:, None], others[None], level)
        result["chi_q"] = xr.Variable(("site", "site2"), chi_q, {"q": level})
    result.attrs = {"process": model.process.name, "distance_unit": sites.distance_unit}
    return result.assign_coords({name: ("site", values) for name, values in axes.items()})


def run_predict(
    folder: Path, sites_file: Path | None, references: Sequence[str], path: Path, force: bool
) -> Outcome:
    fit = load_fit(folder)
    sites = fit.data.sites if sites_file is None else read_sites(sites_file)
    asked = {"sites": [sites.names.tolist(), sites.coords.tolist()], "references": references}
    output = Output(path, "predict", fit_identity(fit.data, fit.spec) | asked, force, False)
    result = predict(fit, sites, references).assign_attrs({STAMP_ATTRIBUTE: output.stamp})
    with output.staged() as draft:
        result.to_netcdf(draft, engine="netcdf4")
    lines = [f"Wrote {', '.join(map(str, result.data_vars))} at {len(sites):,} sites: {path}"]
    return Outcome(lines, fit.parameters, fit.objective, fit.converged, output=path)


def _warn_if_far(known: Sites, sites: Sites) -> None:
    gaps = cKDTree(known.cartesian()).query(sites.cartesian())[0]
    if len(far := sites.names[gaps > _FAR * known.extent()]):
        warn(f"The model is extrapolated at {some_of(far.tolist())}, far from every fitted site.")
