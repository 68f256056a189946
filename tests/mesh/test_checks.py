"""Meshes that are passed in directly."""

import basix.ufl
import dolfinx
import dolfinx.graph
import dolfinx.mesh
import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx._compat import native
from helpers import COMM, cube


def one_cell(points, degree=1):
    element = basix.ufl.element("P", "triangle", degree, shape=(len(points[0]),))
    kept = slice(None if COMM.rank == 0 else 0)
    cells, x = np.arange(len(points))[None][kept], np.array(points, float)[kept]
    here = dolfinx.graph.adjacencylist(np.zeros((len(cells), 1), np.int32))
    return dolfinx.mesh.create_mesh(COMM, cells, element, x, lambda *_: native(here))


MESHES = {
    "interval cells": lambda: dolfinx.mesh.create_unit_interval(COMM, 8),
    "quadrilateral cells": lambda: dolfinx.mesh.create_unit_square(
        COMM, 3, 3, dolfinx.mesh.CellType.quadrilateral
    ),
    "single precision": lambda: dolfinx.mesh.create_unit_square(COMM, 3, 3, dtype=np.float32),
    "surface in 3D": lambda: one_cell([(0, 0, 0), (1, 0, 0), (0, 1, 1)]),
    "curved": lambda: one_cell([(0, 0), (1, 0), (0, 1), (0.6, 0.6), (0, 0.5), (0.5, 0)], 2),
    "zero volume": lambda: one_cell([(0, 0), (1, 1), (2, 2)]),
}


@pytest.mark.parametrize("kind", MESHES)
def test_unsuitable_meshes_are_refused(kind):
    with pytest.raises(fv.InputError, match=kind):
        fv.Problem(MESHES[kind]())


def test_a_cell_without_neighbours_is_distributed(dim):
    assert catalog.from_arrays(np.eye(dim + 1, dim), [np.arange(dim + 1)]).grid.total == 1


def test_a_complex_build_and_foreign_tags_are_refused(monkeypatch):
    mine, other = cube(2, 2), cube(2, 2)
    with pytest.raises(fv.InputError, match="another mesh"):
        fv.Domain(mine.mesh, facet_tags=other.facet_tags)
    with pytest.raises(fv.InputError, match="dimension 2"):
        fv.Domain(mine.mesh, mine.facet_tags)
    monkeypatch.setattr(dolfinx, "default_scalar_type", np.complex128)
    with pytest.raises(fv.InputError, match="real build"):
        fv.Problem(mine.mesh)
