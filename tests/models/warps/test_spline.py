import numpy as np
import pytest
import torch
from scipy.interpolate import RBFInterpolator

from tailfield.models.warps import WARPS
from tailfield.models.warps.spline import SplineWarp

RNG = np.random.default_rng(0)
ANCHORS = torch.from_numpy(6e5 + 1e5 * RNG.random((9, 2)))  # Metres, far from the origin.
IMAGES = ANCHORS + torch.from_numpy(RNG.normal(0, 5e3, (9, 2)))
POINTS = torch.cat([torch.from_numpy(5.5e5 + 2e5 * RNG.random((5000, 2))), ANCHORS])


@pytest.fixture
def warp():
    warp = SplineWarp.through(ANCHORS, IMAGES)
    warp(POINTS, calibrate=True)
    return warp


def test_it_is_scipys_thin_plate_spline(warp):
    expected = RBFInterpolator(ANCHORS, IMAGES, kernel="thin_plate_spline")(POINTS)
    assert np.allclose(warp.bend(POINTS, False), expected, rtol=1e-9)
    assert np.allclose(warp.basis(POINTS) @ IMAGES, expected, rtol=1e-9)


def test_the_jacobian_matches_finite_differences(warp):
    steps = torch.eye(2, dtype=torch.float64)
    slopes = torch.stack([(warp(POINTS + s) - warp(POINTS - s)) / 2 for s in steps], dim=1)
    assert np.allclose(warp.jacobian(POINTS), torch.linalg.det(slopes), atol=1e-6)


def test_its_config_and_state_rebuild_it_and_no_optimiser_can_move_it(warp):
    again = WARPS["spline"](**warp.config())
    again.load_state_dict(warp.state_dict())
    assert torch.allclose(again(POINTS[:3]), warp(POINTS)[:3], rtol=1e-12)
    assert not list(warp.parameters())
