from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tailfield.data.reading.sources import open_observations
from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.estimators.fitting import fit
from tailfield.estimators.spec import FitSpec
from tailfield.estimators.storage import save_fit
from tailfield.families.known_models import make_model
from tailfield.simulators import gaussian
from tailfield.simulators.sampling import simulate

GRID = ("--grid", "5x4")


@pytest.fixture
def tailfield(tailfield):
    return lambda *words: tailfield(*words, "--no-track")


@pytest.mark.parametrize("name", ["events.nc", "a folder/events.zarr"])
def test_a_grid_is_written_with_its_truth_and_read_back(tailfield, name):
    options = ["--range", 3, "--warp", "arch3", "--risk", "site:7", "--extent", "0,8", "--seed", 5]
    found = tailfield("simulate", *GRID, *options, "-n", 14_000, "-o", name, "--json").json
    assert found["exact"] and found["parameters"] == pytest.approx({"range": 3, "smoothness": 1})
    written, sites = xr.load_dataset(name), Sites.on_grid(5, 4, (0, 8))
    assert written.z.dims == ("time", "y", "x") and written.warped_x.dims == ("y", "x")
    assert (written.process, written.scale, written.risk) == ("r-pareto", "pareto", "site:7")
    model = make_model("r-pareto", sites, 3, risk="site:7", warp="arch3")
    expected, read = simulate(model, sites, 14_000, seed=5), open_observations(name)
    assert read.digest() == expected.digest()
    np.testing.assert_array_equal(read.site_labels["warped_x"], expected.site_labels["warped_x"])


def test_named_sites_on_the_sphere(tailfield):
    Path("sites.csv").write_text("site,lon,lat\nZürich,8.5,47.4\n007,6.1,46.2\nBern,7.4,46.9\n")
    options = ["--process", "extremal-t", "--df", 2, "--correlation", "cauchy", "--range", 100]
    assert tailfield("simulate", "--sites", "sites.csv", *options).status == 0
    written = xr.load_dataset("simulation.nc")
    assert written.z.dims == ("time", "site") and (written.z > 0).all() and written.df == 2
    assert list(open_observations("simulation.nc").sites.names) == ["Zürich", "007", "Bern"]


def test_events_in_the_datas_units_have_the_datas_tail(tailfield):
    sites = Sites.on_grid(3, 3)
    frechet = simulate(make_model("brown-resnick", sites, 1.0), sites, 4000).values
    rain = 10 * np.arange(1, 10) - 5 * np.log(-np.expm1(-1 / frechet))  # Exponential, and shifted.
    data = Observations(rain, sites, np.arange(4000), "rain", "mm")
    fitted = fit(data, FitSpec(process="r-pareto", risk="max", threshold=0.9, margins="gpd"))
    save_fit(fitted, Path("fit"))
    assert tailfield("simulate", "--from", "fit", "--data-units", "-n", 20_000).status == 0
    events = open_observations("simulation.nc")
    assert events.units == "mm" and events.attrs["scale"] == "data"
    share = (events.values > np.quantile(rain, 0.98, axis=0)).mean(0) * fitted.model.events.rate
    np.testing.assert_allclose(share, 0.02, rtol=0.25)
    assert tailfield("simulate", "--from", "fit", "--data-units", "--climate", "2000").refused(
        "no trend"
    )
    assert tailfield("simulate", "--from", "fit", *GRID, "-o", "elsewhere.nc").status == 0


def test_an_approximate_simulation_says_so(tailfield, monkeypatch):
    monkeypatch.setattr(gaussian, "MOST_DENSE_SITES", 10)
    ran = tailfield("simulate", *GRID, "--warp", "arch3")
    assert "approximate" in ran.out and "Vecchia" in ran.err
    assert xr.load_dataset("simulation.nc").exact == "false"


def test_other_output_is_kept_unless_forced(tailfield):
    assert tailfield("simulate", *GRID).status == tailfield("simulate", *GRID).status == 0
    before = Path("simulation.nc").read_bytes()
    for change in [("--seed", 1), ("-n", 7), ("--risk", "max"), ("--warp", "radial")]:
        assert tailfield("simulate", *GRID, *change).refused("--force")
    assert Path("simulation.nc").read_bytes() == before
    assert tailfield("simulate", *GRID, "-n", 7, "--force").status == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "--grid"),
        ("--grid 30", "two numbers"),
        ("--grid 0x3", "whole numbers"),
        ("--grid 2.5x3", "whole numbers"),
        ("--grid 99999x99999", "limit"),
        ("--grid 3x3 --extent 2,1", "rise"),
        ("--grid 3x3 --extent 0,inf", "two numbers"),
        ("--grid 3x3 --sites a.csv", "one of them"),
        ("--sites missing.csv", "missing.csv"),
        ("--grid 3x3 --smoothness 2.5", "at most 2"),
        ("--grid 3x3 --range nan", "positive"),
        ("--grid 3x3 --range 1e-200", "too short"),
        ("--grid 3x3 --process gauss", "gaussian-copula"),
        ("--grid 3x3 --process schlather --risk max", "r-pareto"),
        ("--grid 3x3 --process max-mixture --df 3", "--df"),
        ("--grid 3x3 --process extremal-t --df 0.001", "too few"),
        ("--grid 3x3 --risk site:nowhere", "nowhere"),
        ("--grid 3x3 --warp spline", "--from"),
        ("--grid 9x1 --warp arch3", "both axes"),
        ("--grid 3x3 --warp-seed 1", "--warp"),
        ("--grid 3x3 --data-units", "--from"),
        ("--grid 3x3 -n 0", "-n"),
        ("--grid 3x3 -n 999999999999", "-n"),
        ("--from fit --range 2", "--range"),
        ("--grid 3x3 -o fields.csv", ".nc"),
        ("--from nowhere", "no fit"),
    ],
)
def test_bad_input_gets_one_sentence(tailfield, options, words):
    assert tailfield("simulate", *options.split()).refused(words)
    assert not list(Path().iterdir())
