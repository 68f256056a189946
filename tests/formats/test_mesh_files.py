"""Formats beside ASCII Gmsh, and public meshes."""

import warnings

import dolfinx
import dolfinx.io
import dolfinx.mesh
import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import COMM, HALVES, cube, integral, public_data
from meshfiles import flow, layers, written
from meshwriters import WRITERS


@pytest.mark.parametrize("name", WRITERS)
def test_formats_and_their_truncation(dim, name, folder):
    path = written(folder / name, lambda path: WRITERS[name](path, dim))
    groups = ("sand", "clay", "in", "out") if name.endswith((".inp", ".exo")) else (1, 2, 1, 2)
    assert flow(fv.read_mesh(path), *groups) == pytest.approx(1.5)
    data = path.read_bytes()
    COMM.barrier()
    with pytest.raises(fv.InputError, match="truncated"):
        fv.read_mesh(written(path, data[: len(data) // 2]))


def test_binary_gmsh_4(dim, folder):
    sketch, kinds = layers(dim), {1: 1, 2: 2, 3: 4}
    entities = list(enumerate(sketch.entities, 1))

    def packed(*pairs):
        return b"".join(np.asarray(values, kind).tobytes() for kind, values in pairs)

    count = len(sketch.points)
    sections = {
        "MeshFormat": b"4.1 1 8\n" + packed(("i", 1)),
        "Entities": packed(("Q", [sum(e[0] == d for _, e in entities) for d in range(4)]))
        + b"".join(
            packed(("i", n), ("d", [0] * 6), ("Q", len(t)), ("i", t), ("Q", 0))
            for n, (_, t, _) in entities
        ),
        "Nodes": packed(
            ("Q", [1, count, 1, count]),
            ("i", [dim, 5, 0]),
            ("Q", count),
            ("Q", 1 + np.arange(count)),
            ("d", sketch.points),
        ),
        "Elements": packed(("Q", [5, *[sum(len(e[2]) for _, e in entities)] * 3]))
        + b"".join(
            packed(
                ("i", [d, n, kinds[d]]), ("Q", len(rows)), ("Q", np.insert(rows + 1, 0, 1, axis=1))
            )
            for n, (d, _, rows) in entities
        ),
    }
    data = b"".join(
        b"$%b\n%b\n$End%b\n" % (k.encode(), body, k.encode()) for k, body in sections.items()
    )
    assert flow(fv.read_mesh(written(folder / "a.msh", data)), 1, 2, 1, 2) == pytest.approx(1.5)


def test_xdmf_as_dolfinx_writes_it(dim, folder):
    domain = cube(dim, 2, regions=HALVES)
    domain.cell_tags.name, domain.facet_tags.name = "cells", "facets"
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(domain.cell_tags, domain.mesh.geometry)
        file.write_meshtags(domain.facet_tags, domain.mesh.geometry)
    assert flow(fv.read_mesh(folder / "a.xdmf"), 1, 2, 1, 2) == pytest.approx(1.5)


def test_a_missing_file_and_an_unknown_suffix(folder):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.msh does not exist"):
        fv.read_mesh(folder / "nowhere.msh")
    with pytest.raises(fv.InputError, match=r'suffix "\.geo"'):
        fv.read_mesh(written(folder / "a.geo", "Point(1) = {0, 0, 0};"))


@pytest.mark.parametrize(
    "name",
    [
        "dumux_durlofsky.msh",
        "dumux_tets_3d.msh",
        "fipy_anisotropy.msh",
        "flow123d_column.msh",
        "lehrfem_hybrid_2.2_binary.msh",
        "meshio_insulated-2.2.msh",
        "ogs_geolayers_2d.msh",
        "ogs_quarter_circle.vtu",
        "skfem_mixedtriquad.msh",
        "skfem_quadratic_tri.msh",
    ],
)
def test_public_meshes_bracket_a_known_error(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fv.Notice)
        domain = fv.read_mesh(public_data(f"meshes/{name}"))
    x = ufl.SpatialCoordinate(domain.mesh)
    exact = x[0] ** 2 - 3 * x[1] ** 2
    solution = fv.solve(fv.Problem(domain, source=4, bcs=[fv.Dirichlet(exact)]))
    estimate = fv.estimate(solution)
    assert estimate.guaranteed, estimate.reason
    assert (
        estimate.lower
        <= np.sqrt(integral(ufl.grad(exact - solution.u) ** 2 * ufl.dx))
        <= estimate.total
    )
