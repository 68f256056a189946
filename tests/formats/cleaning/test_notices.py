"""What a file loses or leaves unjoined is named, and a valid mesh gets no notice."""

import numpy as np
import pytest

from blocks import MAP, block, boxes, lattice
from fvfenicsx.formats.cleaning.simplices import clean
from fvfenicsx.formats.contents import Contents
from meshfiles import layers

pytestmark = pytest.mark.serial


def notices(points, blocks, names=None):
    found = clean(Contents(points, blocks, names or {})).notices
    return " ".join(notice for notice in found if "were split" not in notice)


def side_by_side(dim, fine, *, gap=0, merged=True):
    """Two unit boxes with 2 and with `fine` cells along each edge."""
    (west, a), (east, b) = lattice(*[2] * dim), lattice(*[fine] * dim)
    points = np.vstack([west, east + np.array([1 + gap, 0, 0])])
    cells = np.vstack([boxes(a), len(west) + boxes(b)])
    if merged:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells = numbers[cells]
    return points, [block(dim, cells)]


def turned(points):
    return points @ [[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]


PLACES = {
    "plain": lambda x: x,
    "map": lambda x: 7 * turned(x) + MAP,
    "thin": lambda x: turned(x * [1000, 0.01, 1000]) + MAP,
    "single": lambda x: turned(x + np.array([100, 100, 0])).astype(np.float32),
    "tiny": lambda x: 1e-9 * turned(x),
}


@pytest.mark.parametrize("place", PLACES)
def test_hanging_nodes_are_told_from_conforming_ones(dim, place):
    for fine in 3, 4:
        points, blocks = side_by_side(dim, fine)
        assert "hanging nodes" in notices(PLACES[place](points), blocks)
    points, blocks = side_by_side(dim, 2)
    assert not notices(PLACES[place](points), blocks)


def test_a_hanging_node_is_placed_and_counted_though_rounded(dim):
    points, blocks = side_by_side(dim, 4)
    assert f"at {2 if dim == 2 else 16} places, one at (1, 0" in notices(points, blocks)
    assert "hanging nodes" in notices(np.round(turned(points) * np.pi, 3), blocks)


def test_a_block_that_rests_on_another_without_a_common_node(dim):
    points, index = lattice(*[1] * dim)
    small = 0.1 * points + np.array([1, 0.2, 0.3 * (dim - 2)])
    cells = np.vstack([boxes(index), boxes(index) + len(points)])
    assert "hanging nodes" in notices(np.vstack([points, small]), [block(dim, cells)])


def test_tetrahedra_that_differ_in_a_diagonal():
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]])
    cells = [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]]
    assert "do not match" in notices(points, [block(3, cells)])


@pytest.mark.parametrize(("fine", "gap"), [(2, 0), (4, 0), (2, 1e-8)])
def test_a_slit_has_no_hanging_nodes(dim, fine, gap):
    found = notices(*side_by_side(dim, fine, gap=gap, merged=False))
    assert f"{3 ** (dim - 1)} pairs of nodes are coincident" in found
    assert "hanging" not in found


def test_a_narrow_gap_and_a_thin_sheet_are_valid(dim):
    assert not notices(*side_by_side(dim, 3, gap=1e-4))
    points, index = lattice(*[4] * (dim - 1), 2)
    points[:, dim - 1] *= 1e-7 * (1 + 50 * points[:, 0])
    points[:, dim - 1] += 0.3 * points[:, 0]
    assert not notices(100 * points + MAP, [block(dim, boxes(index))])


def test_overlapping_cells():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.8, 0.7]])
    assert "overlap" in notices(points, [block(2, [[0, 1, 2], [1, 2, 3], [1, 2, 4]])])


def test_groups_that_are_dropped(dim):
    sketch = layers(dim)
    mesh = [block(d, rows, tags[0]) for d, tags, rows in sketch.entities if tags]
    far = len(sketch.points) - 1
    degenerate = [[0, 0], [4, 4]] if dim == 2 else [[0, 0, 1], [0, 1, 2]]
    assert not notices(sketch.points, [*mesh, block(dim - 1, degenerate, 1)])

    stray = block(dim - 1, [[0, far, 2][:dim]], 7)
    found = notices(sketch.points, [*mesh, stray], {"fault": [(dim - 1, 7)]})
    assert '"fault" match no side of a cell' in found
    assert "tag 7 match no side" in notices(sketch.points, [*mesh, stray])

    well = block(dim - 2, [[0, 1][: dim - 1]], 1)
    names = {"well": [(dim - 2, 1)], "lake": [(dim, 9)], "sand": [(dim, 1)]}
    found = notices(sketch.points, [*mesh, well], names)
    assert '"well" were dropped' in found
    assert '"lake" hold no elements' in found
    assert "sand" not in found
