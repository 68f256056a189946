"""Results to save, and comparisons that do not depend on the partition."""

import functools

import dolfinx.mesh
import numpy as np

import fvfenicsx as fv
from helpers import COMM, HALVES, adapt_quietly, cube


@functools.cache
def refined(dim):
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    domain = cube(dim, 2, regions=HALVES)
    problem = fv.Problem(domain, diffusion={"west": 1, "east": 3}, source=1, bcs=bcs)
    return adapt_quietly(problem, max_dofs=200, keep_levels=True)


def walled(dim):
    """A cube with an interior "wall" over half of x = 0.5, untagged cells, and awkward names."""
    mesh = cube(dim, 4 if dim == 2 else 2).mesh

    def tags(dimension, places):
        found = {t: dolfinx.mesh.locate_entities(mesh, dimension, f) for t, f in places.items()}
        indices = np.concatenate(list(found.values()))
        values = np.repeat(list(found), [len(each) for each in found.values()]).astype(np.int32)
        return dolfinx.mesh.meshtags(mesh, dimension, np.sort(indices), values[np.argsort(indices)])

    facets = {1: lambda x: x[0] < 0.01, 2: lambda x: x[0] > 0.99}
    facets[7] = lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.51)
    names = {"left": (dim - 1, 1), "right": 2, "wall": (dim - 1, np.int32(7)), 9: [1, 2]}
    names |= {'=ends & "more" <$x$>': [(dim - 1, 1), (dim - 1, 2)], "Süd 井\n'": [(dim, -1)]}
    return fv.Domain(mesh, tags(dim, {-1: lambda x: x[0] < 0.51}), tags(dim - 1, facets), names)


def by_cell(domain, rows):
    """The corners and the rows of all cells, sorted by their centres."""
    grid = domain.grid
    corners = grid.x[grid.cells]
    tables = corners.mean(axis=1).round(9), corners, rows
    flat = [table.reshape(grid.count, int(np.prod(table.shape[1:]))) for table in tables]
    whole = np.vstack(grid.comm.allgather(np.hstack(flat)))
    return whole[np.lexsort(whole[:, : grid.dim].T)]


def same_functions(domains, *functions):
    """Whether two functions, each on its own domain, agree to the last bit."""
    return np.array_equal(*(by_cell(d, d.grid.read(f)) for d, f in zip(domains, functions)))


def on_first_rank(action):
    """Change files while no rank reads them."""
    COMM.barrier()
    if COMM.rank == 0:
        action()
    COMM.barrier()


def rewrite(path, change):
    """Replace a file's bytes by `change` of them, or remove it if that is `None`."""

    def action():
        changed = change(path.read_bytes())
        path.unlink() if changed is None else path.write_bytes(changed)

    on_first_rank(action)
