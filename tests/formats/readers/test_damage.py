"""Files that are cut anywhere, or whose counts are changed, for the parsers that are ours."""

import re
import shutil
import tracemalloc

import numpy as np
import pytest

import fvfenicsx as fv
from blocks import measures
from fvfenicsx.formats.cleaning.simplices import clean
from fvfenicsx.formats.mesh_files import read_contents
from meshwriters import PARSED

pytestmark = pytest.mark.serial
GMSH = ["plain-1.msh", "plain-2.2.msh", "plain-3.msh", "plain-4.0.msh", "parametric-2.2-binary.msh"]
GMSH += ["ghosts-4.1.msh", "parametric-4.1-binary.msh"]
COUNTS = [0, -1, 7, 4_000_000_000, 10**18, 10**30]


@pytest.fixture(params=[*PARSED, *GMSH])
def path(request, dim, tmp_path, gmsh_files):
    path = tmp_path / request.param
    if request.param in PARSED:
        PARSED[request.param](path, dim)
        return path
    return shutil.copy(gmsh_files / f"{dim}D-{request.param}", path)


def outcome(path, data):
    """The measure of a mesh that is read without a word, or else `None`."""
    path.write_bytes(data)
    try:
        mesh = clean(read_contents(path))
    except fv.InputError:
        return None
    return None if mesh.notices else measures(mesh.x[mesh.cells]).sum()


def test_a_cut_file_is_never_taken_for_a_smaller_mesh(path):
    data = path.read_bytes()
    whole = outcome(path, data)
    assert whole in (pytest.approx(1), pytest.approx(6))
    forms = [data] if b"\0" in data else [data, data.decode().encode("utf-16")]
    for form in forms:
        assert outcome(path, form) == whole
        for end in np.random.default_rng(0).integers(0, len(form), 60):
            assert outcome(path, form[:end]) in (None, whole)


@pytest.mark.long
def test_a_changed_count_costs_no_memory(path):
    data, random = path.read_bytes(), np.random.default_rng(1)
    places = [found.span() for found in re.finditer(rb"(?<![\w.-])\d+(?![\w.])", data)]
    changed = []
    for count in random.choice(np.array(COUNTS, object), 40):
        if b"\0" in data:
            start = random.integers(len(data) - 4)
            changed.append(data[:start] + int(count % 2**32).to_bytes(4) + data[start + 4 :])
        else:
            start, end = places[int(len(places) * random.random() ** 2)]
            changed.append(data[:start] + str(count).encode() + data[end:])
    outcome(path, data)
    tracemalloc.start()
    try:
        refused = [outcome(path, form) is None for form in changed]
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    assert any(refused)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n{} 0 0 0\n$EndEntities\n"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nRidges\n{}\n1\nEnd\n"),
        ("a.node", "{} 2 0 0\n1 0 0\n"),
        ("a.vtk", "# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\nPOINTS {} float\n0 0 0"),
        ("a.vtu", '<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="{}"/></VTKFile>'),
    ],
)
def test_a_header_that_claims_too_much(name, text, tmp_path):
    (tmp_path / name).write_text(text.format(4_000_000_000))
    with pytest.raises(fv.InputError, match="claims 4000000000"):
        fv.read_mesh(tmp_path / name)
