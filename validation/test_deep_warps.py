"""The design of Shao, Richards and Huser, §4: can a true warp of architecture 3 be recovered?"""

import numpy as np
import pandas as pd
import pytest

from tailfield.data.space.sites import Sites
from tailfield.diagnostics.recovery import chi_rmse
from tailfield.estimators.fitting import fit
from tailfield.estimators.spec import FitSpec
from tailfield.families.known_models import make_model
from tailfield.simulators.sampling import simulate

METHODS = {
    "gsm": {"method": "gsm"},
    "gsm, 10 neighbours": {"method": "gsm", "vecchia": 10},
    "gsm, 30 neighbours": {"method": "gsm", "vecchia": 30},
    "wls": {"method": "wls"},
    "stationary wls": {"method": "wls", "warp": "none"},
}


@pytest.mark.parametrize("risk", ["max", "sum"])
def test_gradient_score_recovers_smoothness_and_chi(risk):
    grid, rows = Sites.on_grid(101, 101, (-0.5, 0.5)), []
    methods = METHODS | ({"spectral, 10 neighbours": {"vecchia": 10}} if risk == "sum" else {})
    for seed in range(5):
        chosen = np.random.default_rng(seed).choice(len(grid), 900, replace=False)
        train, test = grid.take(chosen[:800]), grid.take(chosen[800:])
        truth = make_model("r-pareto", grid, 0.2, 1.0, risk=risk, warp="arch3", warp_seed=seed)
        data = simulate(truth, train, 250, seed)
        for name, options in methods.items():
            found = fit(data, FitSpec(**{"warp": "arch3"} | options))
            error = chi_rmse(found.model, truth, test)
            rows.append(
                (name, found.parameters["smoothness"], error, found.converged, found.seconds)
            )
    columns = ["method", "smoothness", "chi_rmse", "converged", "seconds"]
    means = pd.DataFrame(rows, columns=columns).groupby("method", sort=False).mean()
    print(f"\nrisk {risk}\n{means.round(4)}")
    assert means.loc["gsm", "smoothness"] == pytest.approx(1.0, abs=0.03)
    assert means.loc["gsm", "chi_rmse"] <= 0.025
    assert means["converged"].eq(1).all()
