import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tailfield.data.space.neighbours import earlier_neighbours, maxmin_order


@pytest.mark.parametrize("count", [2, 7, 300])
def test_order_and_neighbours_match_brute_force(count):
    points = np.random.default_rng(count).random((count, 2)) ** 3
    order = maxmin_order(points)
    assert sorted(order) == list(range(count))
    distances, found = cdist(points[order], points[order]), earlier_neighbours(points[order], 5)
    for k in range(1, count):
        assert distances[k:, :k].min(axis=1).argmax() == 0
        nearest = list(np.argsort(distances[k, :k])[:5])
        assert list(found[k]) == nearest + [-1] * (5 - len(nearest))
