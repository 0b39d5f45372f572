"""Maps of the margins' parameters and return levels."""

import numpy as np

from tailfield.data.records import calendar
from tailfield.data.records.observations import Observations
from tailfield.models.margins import Margins
from tailfield.platform.reports.maps import map_points, site_map
from tailfield.platform.reports.page import Report, panels

_RETURN_YEARS = (10, 100)
_RETURN_ROWS = (100, 1000)
_MOST_MAPPED = 20_000
_MOST_MARKED = 200


def add_margin_maps(
    report: Report, observations: Observations, margins: Margins, fails: np.ndarray
) -> None:
    shown = np.sort(np.random.default_rng(0).permutation(len(margins))[:_MOST_MAPPED])
    sites, margins = observations.sites.take(shown), margins.take(shown)
    fields = margins.maps() | _return_levels(observations, margins)
    figure, axes = panels(3, -(-len(fields) // 3), height=2.9)
    for panel, (title, values) in zip(axes, fields.items(), strict=False):
        low, high = np.nanquantile(values, [0.01, 0.99])
        colours = {"cmap": "twilight", "vmin": 0.5, "vmax": 12.5} if "month" in title else {}
        artist = site_map(panel, sites, values, title, **({"vmin": low, "vmax": high} | colours))
        figure.colorbar(artist, ax=panel, shrink=0.85)
    for panel in axes[len(fields) :]:
        panel.set_visible(False)
    axes[min(2, len(fields) - 1)].plot(
        *map_points(sites)[fails[shown]][:_MOST_MARKED].T, "x", color="red", ms=6
    )
    units = f", in {observations.units}" if observations.units else ""
    report.figure(
        figure,
        f"The margins' parameters and return levels{units}. A return level is exceeded on one row "
        "of the data in that period, on average. Red crosses mark sites that fail the test.",
    )


def _return_levels(observations: Observations, margins: Margins) -> dict[str, np.ndarray]:
    per_year = calendar.rows_per_year(observations)
    if per_year is None:
        return {f"1-in-{rows:,} level": margins.overall_level(1 / rows) for rows in _RETURN_ROWS}
    return {
        f"{years}-year level": margins.overall_level(1 / (years * per_year))
        for years in _RETURN_YEARS
        if years * per_year > 1
    }
