"""The search for points in boxes, against the comparison of all pairs."""

import numpy as np
import pytest

from fvfenicsx.formats.cleaning.search import in_boxes

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("count", [1, 2, 64, 1500])
def test_all_pairs_are_found_once(count):
    random = np.random.default_rng(count)
    points, lower = random.integers(0, 9, (2, count, 3)).astype(float)
    lower, upper = lower - 4, lower + 4
    found = np.zeros((count, count), int)
    for pairs in in_boxes(points, lower, upper):
        np.add.at(found, pairs, 1)
    inside = (lower <= points[:, None]) & (points[:, None] <= upper)
    assert np.array_equal(found, inside.all(axis=2))
