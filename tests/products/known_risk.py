"""A fit that holds a known truth, and its risk by direct simulation."""

from dataclasses import replace

import numpy as np
import xarray as xr

from tailfield.estimators.margins.gev import GEVMargins
from tailfield.estimators.optimiser import Optimum
from tailfield.estimators.result import Fit
from tailfield.estimators.spec import FitSpec
from tailfield.families.known_models import make_model
from tailfield.simulators.sampling import simulate


def true_fit(process, sites, range=0.8, gev=True, threshold=None, **options):
    model, size = make_model(process, sites, range, **options), len(sites)
    if gev:
        columns = {"loc": 20 + np.arange(size), "scale": [6] * size, "shape": [0.1] * size}
        parameters = {k: ("site", np.array(v, float)) for k, v in columns.items()}
        margins = GEVMargins(xr.Dataset(parameters, {"site": sites.names}))
        model = replace(model, margins=margins)
    data = simulate(model, sites, 200, 0, data_units=gev)
    return Fit(FitSpec(process=process, threshold=threshold), model, data, Optimum(0.0, True))


def direct_simulation(fit, n, seed=1):
    return simulate(fit.model, fit.data.sites, n, seed, fit.model.margins is not None).values
