"""A Delaunay mesh of the same domain, and how data passes to it. Rank 0 makes it."""

from dataclasses import dataclass, field

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import Lookup, build_mesh, global_rows, input_rows
from fvfenicsx.mesh.delaunay.triangulation import STRICT, Triangulation, cotangents
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.refinement import Prolongation, adopt
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import first_rank_rows, global_any, together


@dataclass(frozen=True)
class Recutting(Nesting):
    """A child's cell may reach out of its parent, into cells with the same polynomials.

    Attributes:
        facets, on_facets: The parent's (cell, side) for each of the child's, and a mask of those
            that have one.
        nodes, on_nodes: The same for the node at each (cell, vertex).
    """

    facets: Lookup = field(kw_only=True)
    on_facets: np.ndarray = field(kw_only=True)
    nodes: Lookup = field(kw_only=True)
    on_nodes: np.ndarray = field(kw_only=True)

    def facet_values(self, values: np.ndarray, inside: int) -> np.ndarray:
        return np.where(self.on_facets, self.facets(values.ravel()).reshape(-1, 3), inside)

    def nodal(self, values: np.ndarray, new: float | None = None) -> np.ndarray:
        own = self.nodes(values).reshape(-1, 3)[self.on_nodes]
        kept = self.child.nodes.largest(self.child.cells[self.on_nodes], own, -np.inf)
        return np.where(kept > -np.inf, kept, super().nodal(values, new))


def is_strict(grid: Grid) -> bool:
    """Whether a 2D mesh is Delaunay, with no four vertices on a circle."""
    own = cotangents(grid.x[grid.cells])[0]
    return not global_any(grid.comm, own + grid.across(own) < STRICT**2)


def has_obtuse(grid: Grid) -> bool:
    own, noise = cotangents(grid.x[grid.cells])
    return global_any(grid.comm, own < -noise)


def recut(
    domain: Domain, fixed: np.ndarray, loose: np.ndarray, *, strictly: bool
) -> tuple[Domain, Recutting] | None:
    """The domain on a Delaunay mesh; `None` if its own will do.

    Args:
        fixed: A (cell, side) mask of the edges that may be split, but must stay.
        loose: A mask of the nodes that may move to break a tie.
        strictly: Whether ties are broken even if nothing else is wrong.
    """
    old, comm = domain.grid, domain.grid.comm
    owned = slice(old.nodes.owned)
    rows = old.x[owned], old.nodes.global_indices()[old.cells], fixed, loose[owned]
    x, cells, fixed, loose = (first_rank_rows(comm, part) for part in rows)
    whole = Triangulation.of(x, cells, fixed, loose)
    with together(comm):
        changed = comm.rank == 0 and whole.mend(strictly=strictly)
    if not global_any(comm, changed):
        return None
    child = Domain(build_mesh(comm, whole.cells, whole.x, ghosted=True), names=domain.names)
    new, mine = child.grid, input_rows(child.mesh, len(whole.cells))
    corners = x[cells[whole.parents]]
    arms = (whole.x[whole.cells] - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    sides, origins = mine(whole.sides), mine(np.sort(whole.origins)[whole.cells])
    nesting = Recutting(
        old,
        new,
        global_rows(comm, mine(whole.parents), old.count),
        np.full(new.cells.shape, 0b111, np.uint8),
        mine(simplex.barycentric(arms.reshape(-1, 2)).reshape(-1, 3, 3)),
        facets=global_rows(comm, np.maximum(sides, 0).ravel(), old.cells.size),
        on_facets=sides >= 0,
        nodes=global_rows(comm, origins[..., 0].ravel(), old.nodes.owned),
        on_nodes=mine(whole.kept[whole.cells]),
    )
    parents = new.nodes.largest(new.cells, origins)[: new.nodes.owned].astype(np.int64)
    adopt(domain, child, nesting, Prolongation(parents, old.nodes.owned))
    child.ancestors = ()  # it is nested in none of them
    return child, nesting
