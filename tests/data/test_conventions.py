"""What CF asks of the files that Tailfield writes. validation/test_cf.py runs the real checker."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pyproj import CRS

from tailfield.data.reading.sources import open_observations
from tailfield.data.records.units import unit_attributes
from tests.data.samples import NAMES, grid, save, stations


def test_a_projection_and_units_are_kept(tailfield):
    projected = (
        grid().rename(lon="x", lat="y").assign(osgb=((), 0, {"crs_wkt": CRS(27700).to_wkt()}))
    )
    projected.pr.attrs["grid_mapping"] = "osgb"
    projected["x"].attrs["units"] = projected["y"].attrs["units"] = "km"

    tailfield("prepare", save(projected), "--maxima", "5d", "-o", "out.nc")

    with netCDF4.Dataset("out.nc") as file:
        assert (file["pr"].units, file["pr"].grid_mapping) == ("mm", "osgb")
        assert file["osgb"].grid_mapping_name == "transverse_mercator"
        assert (file["x"].standard_name, file["x"].units) == ("projection_x_coordinate", "km")
        assert all("long_name" in file[k].ncattrs() for k in file.variables if k != "time_bnds")


@pytest.mark.parametrize("times", [np.arange(40), np.arange(1961, 2001)])
def test_names_plain_times_and_odd_units_come_back_as_they_were(times, tailfield):
    dataset = stations().assign_coords(time=times)
    dataset.pr.attrs["units"] = "mm w.e."

    tailfield("prepare", save(dataset), "-o", "out.nc")

    stored, read = xr.load_dataset("out.nc"), open_observations("out.nc")
    np.testing.assert_array_equal(stored.pr.sel(site="Zürich", time=times[3]), dataset.pr[3, 3])
    assert (read.sites.names.tolist(), read.units) == (NAMES, "mm w.e.")
    np.testing.assert_array_equal(read.times, times)


@pytest.mark.parametrize(
    ("stated", "written"),
    [("kg m**-2 s**-1", "kg m**-2 s**-1"), ("m³/s", "m³/s"), ("cfs", "ft3 s-1"), ("a lot", None)],
)
def test_units_are_respelled_only_where_udunits_needs_it(stated, written):
    assert unit_attributes(stated).get("units") == written
