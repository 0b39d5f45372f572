"""Choosing the sites at which a spline may bend (Richards and Wadsworth 2021, §2.4)."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import pdist

from tailfield.data.space.neighbours import spread_subset
from tailfield.data.space.sites import Sites, on_a_line
from tailfield.errors import InputError
from tailfield.feedback import some_of

_FEWEST = 4  # Three anchors allow only a linear map.
_MOST_BY_DEFAULT = 40
_MOST = 300


def choose_anchors(sites: Sites, wanted: int | tuple[str, ...] | None) -> np.ndarray:
    """The named sites, or so many spread over the map. By default a quarter of them (§2.4)."""
    if wanted is None:
        wanted = min(max(round(len(sites) / 4), _FEWEST), _MOST_BY_DEFAULT)
    _check_count(wanted if isinstance(wanted, int) else len(wanted), len(sites))
    plane = sites.planar()
    if isinstance(wanted, int):
        chosen = _spread_in_two_directions(plane, wanted)
    elif repeated := [name for name, count in Counter(wanted).items() if count > 1]:
        raise InputError(f"--anchors names {some_of(repeated)} twice; name each site once.")
    else:
        chosen = sites.index(wanted)
    if on_a_line(plane[chosen]) or pdist(plane[chosen]).min() < 1e-6 * sites.extent():
        raise InputError(
            "The anchors lie on one line, or two of them in one place; "
            "give --anchors that are spread over the map."
        )
    return chosen


def _check_count(count: int, n_sites: int) -> None:
    if count > n_sites:
        raise InputError(
            f"There are fewer sites ({n_sites}) than anchors ({count}); "
            "use fewer --anchors, about a quarter of the sites, or --warp linear."
        )
    if not _FEWEST <= count <= _MOST:
        other = "linear" if count < _FEWEST else "arch4"
        raise InputError(
            f"A spline takes {_FEWEST} to {_MOST} anchors, not {count}; "
            f"change --anchors, or use --warp {other}."
        )


def _spread_in_two_directions(plane: np.ndarray, count: int) -> np.ndarray:
    """On a narrow domain the first few may share a line; then spread them as on a round one."""
    chosen = spread_subset(plane, count)
    if not on_a_line(plane[chosen]):
        return chosen
    return spread_subset(np.linalg.svd(plane - plane.mean(axis=0), full_matrices=False)[0], count)
