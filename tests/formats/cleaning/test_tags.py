"""The choice of the array that holds the tags."""

import numpy as np
import pytest

import fvfenicsx as fv
from blocks import block, lattice
from fvfenicsx.formats.cleaning.simplices import clean
from fvfenicsx.formats.contents import Contents
from fvfenicsx.mesh.domain import UNTAGGED

pytestmark = pytest.mark.serial

POINTS, CELLS = lattice(1, 1)[0], [[0, 1, 2], [1, 2, 3]]
RIGHT, OTHER, NONE = [1, 2], [7, 8], [UNTAGGED] * 2


def read(arrays, tags=()):
    arrays = {name: np.array(values) for name, values in arrays.items()}
    return clean(Contents(POINTS, [block(2, CELLS, **arrays)]), tags)


@pytest.mark.parametrize(
    ("arrays", "expected", "notice"),
    [
        ({"river_stage": OTHER, "MaterialIDs": RIGHT}, RIGHT, None),
        ({"river_stage": [7.0, 8.0], "celltags": [1.0, 2.0]}, RIGHT, None),
        ({"material_density": [2650.0, 2000.0], "MaterialIDs": [2650, 2000]}, [2650, 2000], None),
        ({"MaterialIDs": RIGHT, "subdomain": OTHER}, RIGHT, None),
        ({"zone": RIGHT, "K": [10.0, 20.0], "vtkGhostType": [0, 0]}, RIGHT, None),
        ({"zone": [1.0, 2.0], "K": [0.1, 0.2]}, RIGHT, None),
        ({"E": [1e10, 2e10], "K": [np.nan, 1]}, NONE, None),
        ({"subdomain": OTHER, "MaterialIDs": RIGHT}, RIGHT, 'not from "subdomain"'),
        ({"region": RIGHT, "marker": OTHER}, RIGHT, 'not from "marker"'),
        (
            {"zone": RIGHT, "layer": OTHER},
            NONE,
            '"zone", "layer" could hold them; choose with tags=',
        ),
    ],
)
def test_the_guess(arrays, expected, notice):
    mesh = read(arrays)
    assert mesh.tags[:, 0].tolist() == expected
    assert notice in mesh.notices[0] if notice else not mesh.notices


def test_an_array_by_name():
    arrays = {"MaterialIDs": OTHER, "zone": RIGHT, "K": [0.1, 0.2]}
    assert read(arrays, ["zone"]).tags[:, 0].tolist() == RIGHT
    with pytest.raises(fv.InputError, match=r'no cell array "Zone".*"MaterialIDs", "zone", "K"'):
        read(arrays, ["Zone"])
    with pytest.raises(fv.InputError, match='"K" cannot give tags'):
        read(arrays, ["K"])


def test_each_grid_of_a_file_gives_its_tags():
    blocks = [
        block(2, CELLS, K=np.array([10.0, 20.0])),
        block(2, CELLS[::-1], cells=np.array(RIGHT[::-1])),
        block(1, [[0, 1]], facets=np.array([5])),
    ]
    mesh = clean(Contents(POINTS, blocks))
    assert mesh.tags[:, [0, 3]].tolist() == [[1, 5], [2, UNTAGGED]]
    assert mesh.arrays.values("cells")[mesh.arrays.rows].tolist() == RIGHT
