"""Mesh files as users bring them. Each gives the flow of its clean twin, or a clear error."""

import codecs
from dataclasses import replace

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import integral
from meshfiles import Sketch, flow, gmsh_text, layers, written

pytestmark = pytest.mark.parametrize("version", ["2.2", "4.1"])


def test_groups_work_by_name_and_by_number(dim, version, folder):
    domain = fv.read_mesh(
        written(folder / "a.msh", gmsh_text(layers(dim), version.removesuffix(".2")))
    )
    assert flow(domain) == pytest.approx(1.5)
    assert flow(domain, 1, 2, 1, 2) == pytest.approx(1.5)
    assert integral(1 * domain.dx("clay")) == pytest.approx(0.5)
    assert integral(1 * domain.ds("in")) == pytest.approx(1)


def renamed(sketch):
    new = {"in": "Zufluß links", "sand": "sable fin 0.2 mm", "clay": "argile à silex"}
    return replace(sketch, names=[(d, t, new.get(n, n)) for d, t, n in sketch.names])


ENCODINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.encode("cp1252"),
    "padding": lambda text: text.replace("\n", "  \n\n").encode(),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_names(version, encoding, folder):
    path = written(
        folder / "Coupe géologique.MSH", ENCODINGS[encoding](gmsh_text(renamed(layers(2)), version))
    )
    assert flow(
        fv.read_mesh(path), "sable fin 0.2 mm", "argile à silex", "Zufluß links"
    ) == pytest.approx(1.5)


def with_unused_nodes(sketch):
    points = np.vstack([[[9, 9, 9]], sketch.points, [[-5, 3, 7]]])
    return Sketch(points, [(d, t, rows + 1) for d, t, rows in sketch.entities], sketch.names)


def with_mixed_orientation(sketch):
    def flipped(rows):
        rows = rows.copy()
        rows[::2, :2] = rows[::2, 1::-1]
        return rows

    return replace(sketch, entities=[(d, t, flipped(rows)) for d, t, rows in sketch.entities])


def with_second_groups(sketch):
    dim = sketch.entities[-1][0]
    entities = [(d, [7, *tags], rows) for d, tags, rows in sketch.entities]
    return Sketch(sketch.points, entities, [*sketch.names, (dim, 7, "all"), (dim - 1, 7, "planes")])


TWINS = {
    "unused nodes": with_unused_nodes,
    "orientation": with_mixed_orientation,
    "second groups": with_second_groups,
    "tagged points": lambda s: s.with_entities((0, [1], np.array([[4]]))),
    "map coordinates": lambda s: replace(
        s, points=s.points + np.array([500_000.1, 6_000_000.1, 0])
    ),
}


@pytest.mark.parametrize("twin", TWINS)
def test_twins(version, dim, twin, folder):
    domain = fv.read_mesh(
        written(folder / "a.msh", gmsh_text(TWINS[twin](layers(dim)), version, spacing=3))
    )
    assert flow(domain) == pytest.approx(1.5)
    assert flow(domain, 1, 2, 1, 2) == pytest.approx(1.5)
    if twin == "second groups":
        assert [integral(1 * domain.dx(key)) for key in ("all", 7, "sand")] == pytest.approx(
            [1, 1, 0.5]
        )
        assert integral(1 * domain.ds("planes")) == pytest.approx(3)
        with pytest.raises(
            fv.InputError, match='two values on the cells that "all" and "sand" share'
        ):
            fv.Problem(domain, diffusion={"all": 1, "sand": 2})


def test_unnamed_groups_tag_zero_and_no_groups(version, folder):
    sketch = layers(2)
    shifted = Sketch(
        sketch.points, [(d, [t - 1 for t in tags], r) for d, tags, r in sketch.entities if tags], []
    )
    assert flow(
        fv.read_mesh(written(folder / "a.msh", gmsh_text(shifted, version))), 0, 1, 0, 1
    ) == pytest.approx(1.5)
    bare = Sketch(sketch.points, [(d, [], rows) for d, _, rows in sketch.entities], [])
    domain = fv.read_mesh(written(folder / "b.msh", gmsh_text(bare, version)))
    assert fv.solve(fv.Problem(domain, source=1, bcs=[fv.Dirichlet(0)])).outflow() == pytest.approx(
        1
    )


def test_an_interior_group_takes_a_condition(version, folder):
    sketch = layers(2)
    sketch.entities[2] = (1, [5], sketch.entities[2][2])
    domain = fv.read_mesh(written(folder / "a.msh", gmsh_text(sketch, version)))
    drained = fv.solve(fv.Problem(domain, source=1, bcs=[fv.Dirichlet(0, on=5)]))
    assert drained.outflow(5) == pytest.approx(1)


@pytest.mark.parametrize("axes", [(0, 2, 1), (2, 0, 1), (0, 1, 2)], ids=["xz", "yz", "xy"])
def test_a_plane_mesh_keeps_its_two_coordinates_in_order(version, axes, folder):
    sketch = layers(2)
    points = sketch.points * [1, 2, 1]
    points[:, 2] = 40 + 1e-13 * np.sin(np.arange(len(points)))
    domain = fv.read_mesh(
        written(folder / "a.msh", gmsh_text(replace(sketch, points=points[:, axes]), version))
    )
    assert flow(domain) == pytest.approx(3)
    assert integral(ufl.SpatialCoordinate(domain.mesh)[1] * ufl.dx) == pytest.approx(2)


def test_quadrilaterals_are_split(version, folder):
    sketch = layers(2)
    points = sketch.points.copy()
    points[[3, 4, 5], 1] = 0, 0.9, 1
    quads = [
        (2, [1], np.array([[0, 3, 4, 1], [1, 4, 5, 2]])),
        (2, [2], np.array([[3, 6, 7, 4], [4, 5, 8, 7]])),
    ]
    with pytest.warns(fv.Notice, match="quadrilaterals were split"):
        domain = fv.read_mesh(
            written(
                folder / "a.msh",
                gmsh_text(Sketch(points, sketch.entities[:2] + quads, sketch.names), version),
            )
        )
    assert flow(domain) == pytest.approx(1.5)


def test_a_dart_is_split_along_its_inner_diagonal(version, folder):
    dart = Sketch(
        np.array([[0, 0, 0], [5, 0.5, 0], [0, 1, 0], [1, 0.5, 0.0]]),
        [(2, [1], np.array([[0, 1, 2, 3]]))],
        [],
    )
    with pytest.warns(fv.Notice):
        assert integral(
            1 * fv.read_mesh(written(folder / "a.msh", gmsh_text(dart, version))).dx()
        ) == pytest.approx(2)


def test_second_order_cells_keep_their_corners(version, folder):
    sketch = layers(2)
    curved = Sketch(
        sketch.points, [(2, [1], np.array([[0, 6, 8, 3, 7, 4], [0, 8, 2, 4, 5, 1]]))], []
    )
    with pytest.warns(fv.Notice, match="reduced to their corners"):
        domain = fv.read_mesh(written(folder / "a.msh", gmsh_text(curved, version)))
    assert domain.mesh.topology.index_map(0).size_global == 4
    assert integral(1 * domain.dx()) == pytest.approx(1)


def test_a_slit_gets_a_warning_and_a_loose_part_an_error(version, folder):
    sketch = layers(2)
    *others, (_, tags, east) = sketch.entities
    cut = Sketch(
        np.vstack([sketch.points, sketch.points[3:6]]),
        [*others, (2, tags, np.where(east < 6, east + 6, east))],
        sketch.names,
    )
    with pytest.warns(fv.Notice, match="3 pairs of nodes are coincident"):
        domain = fv.read_mesh(written(folder / "a.msh", gmsh_text(cut, version)))
    assert flow(domain) == pytest.approx(0, abs=1e-14)
    for scheme in fv.VertexCentered(), fv.Mixed(), fv.CellCentered():
        with pytest.raises(
            fv.InputError, match=r"part of the mesh around \(1, 1\) has nothing to fix"
        ):
            fv.solve(fv.Problem(domain, bcs=[fv.Dirichlet(0, "in")]), scheme)


def overclaiming(text):
    head, rest = text.split("$Nodes\n")
    return f"{head}$Nodes\n" + rest.replace("9", "9000000000", 1)


FAULTS = {
    "is empty": lambda version: "",
    "truncated": lambda version: gmsh_text(layers(2), version)[:-60],
    "claims 9000000000 nodes": lambda version: overclaiming(gmsh_text(layers(2), version)),
    "no Gmsh file": lambda version: "Point(1) = {0, 0, 0};",
    "zero volume: cell": lambda version: gmsh_text(
        layers(2).with_entities((2, [1], np.array([[0, 1, 2]]))), version
    ),
    "curved": lambda version: gmsh_text(
        replace(layers(2), points=layers(2).points + np.outer(np.arange(9) == 4, [0, 0, 0.1])),
        version,
    ),
    "no triangles": lambda version: gmsh_text(
        replace(layers(2), entities=layers(2).entities[:2]), version
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named(version, fault, folder):
    with pytest.raises(fv.InputError, match=fault):
        fv.read_mesh(written(folder / "a.msh", FAULTS[fault](version)))
