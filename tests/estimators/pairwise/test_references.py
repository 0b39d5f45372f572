"""Against SpatialExtremes 2.1-0 and sdfEXTREME 0.1.1."""

import numpy as np
import pytest

from tailfield.data.space.sites import EARTH_RADIUS_KM, Sites
from tailfield.estimators.pairwise.fitting import fit_pairwise
from tailfield.estimators.pairwise.likelihood import PairLikelihood
from tailfield.families.known_models import make_model
from tailfield.registries import FAMILIES
from tests.estimators.pairwise.cases import case_study, problem, ranked, swiss

CASES = {
    "brown": ("brown-resnick", None),
    "powexp": ("schlather", "powexp"),
    "whitmat": ("schlather", "matern"),
    "cauchy": ("schlather", "cauchy"),
    "gauss": ("smith", None),
    "tpowexp": ("extremal-t", "powexp"),
}
NAMES = {"smooth": "smoothness", "DoF": "df"}


@pytest.mark.parametrize("key", CASES)
def test_swiss_likelihoods_and_fits(shared, reference, key):
    data, theirs = swiss(shared), reference("swiss_rainfall")["fits"][key]
    (process, correlation), (first, second) = CASES[key], np.triu_indices(79, 1)
    known = {NAMES.get(name, name): value for name, value in theirs["estimate"].items()}
    values, sites = ranked(data.values, "frechet"), data.sites
    if process == "smith":
        sigma = [[known["cov11"], known["cov12"]], [known["cov12"], known["cov22"]]]
        h = sites.coords[first] - sites.coords[second]
        family, gamma = FAMILIES[process](), (h @ np.linalg.inv(sigma) * h).sum(axis=1) / 2
    else:
        model = make_model(process, sites, correlation=correlation, **known)
        family, gamma = model.process, model.geometry.pairs(sites, first, second)
    at_theirs = PairLikelihood(family, values, first, second)(gamma).sum()
    assert at_theirs == pytest.approx(-theirs["pairwise_loglik"], rel=1e-9)

    found = fit_pairwise(problem(values, sites, process, correlation=correlation))
    assert found.optimum.converged and found.optimum.objective <= -theirs["pairwise_loglik"] + 1e-6
    assert {name: found.model.parameters[name] for name in known} == pytest.approx(known, rel=1e-3)
    if key == "brown":
        errors = found.metrics["range_se"], found.metrics["smoothness_se"]
        assert errors == pytest.approx((6.277, 0.05591), rel=1e-3)
        assert found.metrics["claic"] == pytest.approx(1134976.2, abs=0.1)


@pytest.mark.parametrize("plane", ["geographic", "deformed"])
@pytest.mark.parametrize("family", ["brown_resnick", "inverted"])
@pytest.mark.parametrize("name", ["australia_summer_tmax", "snowdonia_precip"])
def test_censored_likelihoods_of_the_case_studies(shared, reference, name, family, plane):
    data, study = case_study(shared, name), reference("deformation_case_studies")[name]
    theirs, sites = study["fits"][f"{plane}_{family}"], data.sites
    if plane == "deformed":
        sites = Sites.from_coords(study["spline"]["deformed_lon_lat"], lonlat=True)
    process = "brown-resnick" if family == "brown_resnick" else "inverted-brown-resnick"
    our_range = theirs["range"] * EARTH_RADIUS_KM / 6378.388
    model = make_model(process, sites, our_range, theirs["smoothness"])
    pairs, values = np.triu_indices(len(sites), 1), ranked(data.values, model.process.scale)
    likelihood = PairLikelihood(model.process, values, *pairs, study["q"])
    found = likelihood(model.geometry.pairs(sites, *pairs)).sum()
    assert found == pytest.approx(theirs["negative_loglik"], rel=1e-8)
