"""Whatever options Gmsh writes a model with, it has the same measures and groups."""

import shutil
import warnings

import pytest

import fvfenicsx as fv
from gmshmodels import CASES
from meshfiles import measure, measures

pytestmark = pytest.mark.serial
EXPECTED = "reduced to their corners", "were split", "one partition", "SaveAll", 'lines "Line1"'


@pytest.mark.parametrize("case", CASES)
def test_every_option_gives_the_same_model(gmsh_files, dim, case):
    for name in CASES[case][1]:
        path = gmsh_files / f"{dim}D-{case}-{name}"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            domain = fv.read_mesh(path.with_stem(f"{path.stem}_2") if case == "split" else path)
        notices = " ".join(str(notice.message) for notice in caught)
        assert all(any(text in str(n.message) for text in EXPECTED) for n in caught), notices
        assert measure(domain, dim) == pytest.approx(6), name
        if case == "all" and name[0] in "12":
            assert ("SaveAll" in notices) == (name[0] == "2")  # version 1 has no names to miss
            continue
        if name.endswith((".inp", ".med")) or name[0] in "234":
            found = measures(domain, "sand", "clay", "in", "out")
            assert found == pytest.approx([2, 4, 2, 2]), name
            assert case != "overlapping" or measures(domain, "all") == pytest.approx([6])
        if case != "overlapping" and not name.endswith((".inp", ".med")):
            found = [measure(domain, dim - (tag > 10), tag) for tag in (1, 2, 11, 12)]
            assert found == pytest.approx([2, 4, 2, 2]), name


def test_a_partition_without_the_others_is_named(gmsh_files, tmp_path):
    path = shutil.copy(gmsh_files / "2D-split-4.1_2.msh", tmp_path)
    with pytest.warns(fv.Notice) as caught:
        assert measure(fv.read_mesh(path), 2) < 3
    assert any("one of 3 partitions" in str(notice.message) for notice in caught)
