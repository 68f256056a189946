"""A file's arrays, and parts in files of their own."""

import numpy as np
import pytest

import fvfenicsx as fv
from blocks import MAP, boxes, lattice, vtu
from fvfenicsx.parallel import global_sum
from meshfiles import flow

pytestmark = pytest.mark.filterwarnings("ignore:.*were split into:fvfenicsx.Notice")


def bulk(folder, dim, offset=0):
    """Two layers in series in the unit box, as in `flow`."""
    points, index = lattice(*[2] * dim)
    cells = boxes(index)
    east = points[cells, 0].mean(axis=1) > 0.5
    arrays = {
        "MaterialIDs": 1 + east,
        "K": 1.0 + 2 * east,
        "tensor": np.outer(1.0 + 2 * east, np.diag([1, 2, 3]).ravel()),
    }
    nodal = {"head": np.abs(points[:, 0] - 0.5) + 2 * points[:, 1], "K": points}
    return vtu(folder / "bulk.vtu", points + offset, dim, cells, nodal, **arrays), points, index


def part(path, points, dim, nodes, ids=None):
    used, local = np.unique(nodes, return_inverse=True)
    data = {} if ids is None else {"bulk_node_ids": ids[used].astype(np.uint64)}
    return vtu(path, points[used], dim, local.reshape(nodes.shape), data)


def check_arrays(domain, dim):
    grid, arrays = domain.grid, domain.arrays
    x = grid.x[grid.cells][..., :dim]
    k = np.where(x[..., 0].mean(axis=1) > 0.5, 3, 1)
    assert grid.read(arrays["K"])[:, 0] == pytest.approx(k)
    assert grid.read(arrays["tensor"])[:, 0] == pytest.approx(
        k[:, None, None] * np.diag([1, 2, 3][:dim])
    )
    assert grid.read(arrays["head"]) == pytest.approx(np.abs(x[..., 0] - 0.5) + 2 * x[..., 1])
    assert grid.read(arrays["K at points"]) == pytest.approx(x)


def test_arrays_are_coefficients_and_follow_the_mesh(dim, folder):
    domain = fv.read_mesh(bulk(folder, dim)[0])
    assert set(domain.arrays) == {"MaterialIDs", "K", "tensor", "head", "K at points"}
    assert domain.arrays.get("k") is None
    with pytest.raises(fv.InputError, match=r'unknown array "k"; the mesh has .*"tensor"'):
        domain.arrays["k"]
    check_arrays(domain, dim)
    bcs = [fv.Dirichlet(1, lambda x: x[0] < 0.01), fv.Dirichlet(0, lambda x: x[0] > 0.99)]
    problem = fv.refine(fv.Problem(domain, diffusion=domain.arrays["K"], bcs=bcs))
    assert fv.solve(problem).outflow(lambda x: x[0] > 0.99) == pytest.approx(1.5)
    check_arrays(fv.refine(problem, np.arange(problem.domain.grid.count // 3)).domain, dim)
    if dim == 2:
        check_arrays(fv.extrude(domain, [-1, domain.arrays["head"]]), dim)


@pytest.mark.parametrize("numbers", ["right", "stale", "none"])
def test_parts_in_their_own_files(dim, numbers, folder):
    path, points, index = bulk(folder, dim, MAP)
    ids = {"right": index.ravel(), "stale": index.ravel()[::-1], "none": None}[numbers]
    rounded = points + MAP + 1e-3 * np.sin(points)
    shapes = {"in": index[0], "middle": index[1], "out": index[2], "west": index[:2], "all": index}
    files = [part(folder / f"{n}.vtu", rounded, i.ndim, boxes(i), ids) for n, i in shapes.items()]
    domain = fv.read_mesh(path, parts=files)
    grid = domain.grid
    volumes = [global_sum(grid.comm, grid.volumes[domain.region(r)]) for r in ("west", 1, 2, "all")]
    assert volumes == pytest.approx([0.5, 0.5, 0.5, 1])
    assert global_sum(grid.comm, grid.boundary.areas[domain.boundary_part("middle")]) == 2
    assert flow(domain, "west", 2) == pytest.approx(1.5)


def test_parts_at_a_slit(dim, folder):
    points, index = lattice(*[2] * dim)
    east = index[1:].copy()
    east[0] = len(points) + np.arange(east[0].size).reshape(east[0].shape)
    cells = np.vstack([boxes(index[:2]), boxes(east)])
    path = vtu(folder / "slit.vtu", np.vstack([points, points[index[1].ravel()]]), dim, cells)
    shapes = {"wall": index[1], "side": index[:, 0]}
    files = {n: part(folder / f"{n}.vtu", points, dim - 1, boxes(i)) for n, i in shapes.items()}
    with pytest.warns(fv.Notice, match="coincident|were split"):
        domain = fv.read_mesh(path, parts=files)
    areas = [domain.grid.boundary.areas[domain.boundary_part(name)] for name in shapes]
    assert [global_sum(domain.grid.comm, a) for a in areas] == pytest.approx([2, 1])


def test_parts_that_do_not_fit(folder):
    path, points, index = bulk(folder, 2)
    shifted = part(folder / "a.vtu", points + np.array([0.1, 0, 0]), 1, boxes(index[0]))
    coarse = part(folder / "b.vtu", points, 2, boxes(index[::2, ::2]))
    for parts, cause in [
        ({"river": shifted}, r'"river" does not fit: 3 of its points are no nodes.*\(0.1, 0'),
        (coarse, '"b" does not fit: 1 of its elements are not in the mesh'),
        ([coarse, coarse], "same stem"),
        ({1: coarse}, "dict of files by name"),
    ]:
        with pytest.raises(fv.InputError, match=cause):
            fv.read_mesh(path, parts=parts)
    with pytest.raises(fv.InputError, match="name of an array"):
        fv.read_mesh(path, tags=1)
    well = part(folder / "well.vtu", points, 0, np.array([[4]]))
    long = part(folder / "long.vtu", points, 1, np.array([[0, 2]]))
    with pytest.warns(fv.Notice) as caught:
        fv.read_mesh(path, parts=[well, long])
    told = " ".join(str(warning.message) for warning in caught)
    assert '"well" holds no cells' in told
    assert '"long" match no side' in told
