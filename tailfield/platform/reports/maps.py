"""Values at sites, drawn as a map."""

from typing import Any

import numpy as np

from tailfield.data.space.sites import Sites


def site_map(axes: Any, sites: Sites, values: np.ndarray, title: str, **colours: Any) -> Any:
    """Colour each site by its value, and return the artist for a colour bar."""
    points = map_points(sites)
    artist = scatter_sites(axes, points, values, title, **colours)
    if sites.lonlat:
        axes.set(xlabel="longitude", ylabel="latitude")
        axes.set_aspect(1 / max(np.cos(np.radians(points[:, 1].mean())), 0.2))
    return artist


def map_points(sites: Sites) -> np.ndarray:
    """Where `site_map` draws the sites: longitudes run on across the date line."""
    centre = sites.centre()
    if centre is None:
        return sites.coords
    longitude = (sites.coords[:, 0] - centre[0] + 180) % 360 - 180 + centre[0]
    return np.column_stack([longitude, sites.coords[:, 1]])


def scatter_sites(
    axes: Any, points: np.ndarray, values: np.ndarray, title: str, **colours: Any
) -> Any:
    """Points of a plane at equal scales, sized to fill the panel."""
    size = float(np.clip(3000 / len(points) ** 0.7, 0.5, 70))  # Many dots overlap, or they fade.
    artist = axes.scatter(*points.T, c=values, s=size, linewidths=0, **colours)
    axes.set(title=title, aspect="equal")
    axes.locator_params(nbins=4)
    return artist
