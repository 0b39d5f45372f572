"""No step of `analyze` on many sites, from reading to the report, holds a D × D array."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.commands import command, folder_with, in_millimetres
from benchmarks.measure import measure
from tailfield.data.space.sites import Sites
from tailfield.families.known_models import make_model
from tailfield.simulators.sampling import simulate

SITES = Sites.on_grid(200, 150)
TRIANGLE_MB = 4 * len(SITES) ** 2 / 2 / 2**20  # The pairs i < j alone, in single precision.


@pytest.mark.parametrize(
    ("kind", "rows", "method"),
    [("events", 40, "spectral"), ("series", 150, "binned"), ("maxima", 20, "pairwise")],
)
def test_the_whole_command_takes_less_than_half_a_matrix(kind, rows, method):
    """Only memory is at stake, so fits stop early, and r-Pareto events stand in for the rest."""
    data = simulate(make_model("r-pareto", SITES, 0.2, 1.0), SITES, rows)
    if kind != "events":
        times = np.arange(rows) + 2000 * (kind == "maxima")
        data = in_millimetres(replace(data, values=len(SITES) * data.values), times)
    options = ["-B", "2", "--max-steps", "2", "--workers", "1", "--no-track"]
    with folder_with(data) as folder:
        cost = measure(lambda: command(folder, "analyze", "data.nc", *options), own=False)
    print(f"\n{kind}: {cost.peak_mb:.0f} MB in {cost.seconds:.0f} s; the bar is {TRIANGLE_MB:.0f}")
    assert cost.result["spec"]["method"] == method
    assert cost.peak_mb < TRIANGLE_MB
