"""Cells that are no simplices keep their measure, their tags and their neighbours."""

from dataclasses import replace

import numpy as np
import pytest

import fvfenicsx as fv
from blocks import MAP, block, boxes, lattice, measures, outer_measure, tagged_measure
from fvfenicsx.formats.cleaning.simplices import clean
from fvfenicsx.formats.contents import Block, Contents

pytestmark = pytest.mark.serial

FACES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
FACETS = [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]
PRISMS = [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]


def cleaned(points, blocks, seed=0):
    """With the nodes in a random order. The only notice is that of the split."""
    order = np.random.default_rng(seed).permutation(len(points))
    blocks = [replace(b, nodes=np.argsort(order)[b.nodes]) for b in blocks]
    mesh = clean(Contents(points[order], blocks, point_arrays={"x": points[order]}))
    assert len(mesh.notices) == 1
    assert "were split" in mesh.notices[0]
    assert mesh.arrays.values("x") == pytest.approx(mesh.x)
    return mesh


def volume(mesh, tag=None):
    return measures(mesh.x[mesh.cells[(mesh.tags[:, 0] == tag) | (tag is None)]]).sum()


@pytest.mark.parametrize("seed", range(6))
def test_a_mixture_of_warped_cells_fills_the_cube(seed):
    random, (points, index) = np.random.default_rng(seed), lattice(4, 4, 4)
    free = (points > 0) & (points < 1) & (points != [0.5, -1, -1])
    points += free * random.uniform(-0.08, 0.08, points.shape)
    columns = boxes(index).reshape(16, 4, 8)
    kinds, tags = random.permutation(16) % 3, np.repeat([1, 2], 8)
    hexahedra, prisms, stars = (columns[kinds == k].reshape(-1, 8) for k in range(3))
    tips = len(points) + np.repeat(np.arange(len(stars)), 6)
    pyramids = np.column_stack([stars[:, FACES].reshape(-1, 4), tips])
    points = np.vstack([points, points[stars].mean(axis=1)])
    blocks = [
        block(3, hexahedra, np.repeat(tags[kinds == 0], 4)),
        block(3, prisms[:, PRISMS].reshape(-1, 6), np.repeat(tags[kinds == 1], 8)),
        block(3, pyramids, np.repeat(tags[kinds == 2], 24)),
        block(2, boxes(index[0]), 5),
        block(2, boxes(index[2])[:, ::-1], 6),
    ]
    turned = points @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    mesh = cleaned(turned * 10 + MAP * (seed % 2), blocks, seed)
    assert [volume(mesh, 1), volume(mesh, 2)] == pytest.approx([500, 500])
    assert outer_measure(mesh) == pytest.approx(600)
    assert [tagged_measure(mesh, 5), tagged_measure(mesh, 6)] == pytest.approx([100, 200])


@pytest.mark.parametrize("shape", ["hexahedra", "prisms"])
@pytest.mark.parametrize("turned", [False, True])
def test_thin_layers_over_rough_ground(shape, turned):
    random, (points, index) = np.random.default_rng(1), lattice(5, 5, 4)
    ground = np.repeat(random.uniform(0, 30, 36), 5)
    points = points * [500, 500, 0.004] + np.outer(ground, [0, 0, 1])
    if turned:
        points = points @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    cells = boxes(index) if shape == "hexahedra" else boxes(index)[:, PRISMS].reshape(-1, 6)
    mesh = cleaned(points + MAP, [block(3, cells), block(2, boxes(index[0]), 1)])
    assert volume(mesh) == pytest.approx(500 * 500 * 0.004, rel=1e-5)
    assert tagged_measure(mesh, 1) == pytest.approx(500 * 0.004, rel=1e-5)
    assert 5e5 < outer_measure(mesh) < 5.2e5
    assert turned or len(mesh.cells) == 600


def test_thin_layers_whose_top_and_base_would_get_crossed_diagonals():
    random, (points, index) = np.random.default_rng(2), lattice(6, 6, 3)
    points[:, 2] = 1e-2 * points[:, 2] + np.repeat(random.uniform(0, 0.05, 49), 4)
    # Turned so that a diagonal's ends tie in x and y; the twist then changes their order by layer.
    plan = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * np.arctan(np.e / np.pi))
    plan *= np.exp(1e-9j * (-1) ** np.arange(len(points)))
    points[:, 0], points[:, 1] = plan.real, plan.imag
    mesh = cleaned(points, [block(3, boxes(index)), block(2, boxes(index[0]), 1)])
    assert len(mesh.x) > len(points)
    # A warped face has no one volume under it, so take that of the triangles which stand for it.
    sides = np.sort(mesh.cells[:, FACETS], axis=2).reshape(-1, 3)
    _, first, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    outer, tips = mesh.x[sides[first[counts == 1]]], mesh.x[mesh.cells.ravel()[first[counts == 1]]]
    normals = np.cross(outer[:, 1] - outer[:, 0], outer[:, 2] - outer[:, 0]) / 2
    outward = np.sign(np.einsum("kd,kd->k", normals, outer[:, 0] - tips))
    assert volume(mesh) == pytest.approx(outward * normals[:, 2] @ outer[..., 2].mean(axis=1))
    assert tagged_measure(mesh, 1) == pytest.approx(1e-2)
    assert 2 < outer_measure(mesh) < 2.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["hexahedra", "prisms"])
def test_layers_that_pinch_out(shape, seed):
    random, (points, index) = np.random.default_rng(seed), lattice(4, 4, 3)
    middle = np.maximum(random.uniform(-0.4, 0.4, 25), 0)
    points[:, 2] = np.column_stack([0 * middle, 0.5 - middle, 0.5 + middle, 1 + 0 * middle]).ravel()
    points[index[:, :, 2], 2] += 1e-16 * seed
    cells = boxes(index) if shape == "hexahedra" else boxes(index)[:, PRISMS].reshape(-1, 6)
    mesh = cleaned(points, [block(3, cells), block(2, boxes(index[0]), 1)])
    assert [volume(mesh), outer_measure(mesh), tagged_measure(mesh, 1)] == pytest.approx([1, 6, 1])


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ([0, 1, 2, 2, 4, 5, 6, 6], 1 / 2),
        ([0, 1, 2, 3, 6, 6, 6, 6], 1 / 3),
        ([0, 1, 2, 2, 6, 6, 6, 6], 1 / 6),
        ([0, 1, 2, 0, 5, 6], 1 / 3),
        ([0, 1, 2, 2, 6], 1 / 6),
    ],
)
def test_cells_with_repeated_nodes(nodes, expected):
    points, index = lattice(1, 1, 1)
    for signs in 1, -1:
        mesh = cleaned(signs * points[boxes(index)[0]], [block(3, [nodes])])
        assert volume(mesh) == pytest.approx(expected)
        assert outer_measure(mesh) > 0


@pytest.mark.parametrize("notch", [1, 0])
@pytest.mark.parametrize("angle", [0, 2, 4])
def test_a_hexahedron_over_a_dart_or_a_straight_corner(notch, angle):
    plan = np.array([0, 1.5 + 0.5j, 1j, notch + 0.5j]) * np.exp(1j * angle)
    points = np.array([[p.real, p.imag, z] for z in (0, 1) for p in plan])
    mesh = cleaned(points, [block(3, [range(8)])])
    assert volume(mesh) == pytest.approx((1.5 - notch) / 2)
    assert outer_measure(mesh) == pytest.approx(1.5 - notch + abs(plan - np.roll(plan, 1)).sum())


@pytest.mark.parametrize("halves", [[[4, 5, 6], [4, 6, 7]], [[4, 5, 7], [5, 6, 7]]])
def test_a_face_follows_the_tetrahedra_on_it(halves):
    points, index = lattice(1, 1, 1)
    points = np.vstack([points[boxes(index)[0]], [0.5, 0.5, 1.5]])
    roof = block(3, [[*half, 8] for half in halves])
    mesh = cleaned(points, [block(3, [range(8)]), roof, block(2, [[4, 5, 6, 7]], 1)])
    assert [volume(mesh), outer_measure(mesh)] == pytest.approx([7 / 6, 5 + np.sqrt(2)])
    assert tagged_measure(mesh, 1) == pytest.approx(2)


def test_pixels_voxels_and_higher_orders(dim):
    points, index = lattice(*[1] * dim)
    pixel = Block("pixel" if dim == 2 else "voxel", dim, index.T.reshape(1, -1), None)
    assert volume(cleaned(points, [pixel])) == pytest.approx(1)
    nodes = np.pad(boxes(index), ((0, 0), (0, 12)))
    for kind in ("quad16", "VTK_LAGRANGE_QUADRILATERAL") if dim == 2 else ("hexahedron20",):
        mesh = clean(Contents(points, [Block(kind, dim, nodes, None)]))
        assert volume(mesh) == pytest.approx(1)
        assert "reduced to their corners" in mesh.notices[1]


@pytest.mark.parametrize("start", range(7))
def test_polygons_with_straight_reflex_and_repeated_corners(start):
    points, index = lattice(2, 2)
    ell, square = np.roll([0, 3, 6, 7, 4, 5, 2, 1], start), np.roll([4, 7, 8, 5, 5], start)
    blocks = [block(2, [ell], 1), block(2, [square[::-1]], 2), block(1, boxes(index[0]), 3)]
    mesh = cleaned(points @ [[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]] + MAP, blocks)
    assert [volume(mesh, 1), volume(mesh, 2)] == pytest.approx([0.75, 0.25])
    assert [outer_measure(mesh), tagged_measure(mesh, 3)] == pytest.approx([4, 1])
    assert measures(mesh.x[mesh.cells]).min() > 0.1


def test_quadrilaterals_that_have_collapsed():
    points, index = lattice(2, 2)
    points[index[1, 1]] = points[index[1, 0]]
    mesh = cleaned(points, [block(2, boxes(index))])
    assert [len(mesh.cells), volume(mesh), outer_measure(mesh)] == pytest.approx([6, 1, 4])


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (block(3, [range(8)]), r"hexahedra, at \(0.5, 0.5, 0.5\), is flat or tangled"),
        (block(3, [[0, 1, 3, 2, 0, 1, 3, 2]]), "all of its cells have zero volume"),
        (block(3, [[0, 1, 2, 2]]), "repeats a node"),
        (Block("polyhedron8", 3, np.arange(8)[None], None), "type polyhedron8"),
    ],
)
def test_cells_that_cannot_be_split(cells, cause):
    with pytest.raises(fv.InputError, match=cause):
        clean(Contents(lattice(1, 1, 1)[0], [cells]))
