"""A mesh with its tagged, named regions and boundary parts."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.arrays import Arrays
from fvfenicsx.mesh.checks import check_cells, check_kind
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.predicates import holds
from fvfenicsx.parallel import Halo, global_any, together

type Key = int | str
type Selector = Key | Iterable[Key] | Callable[[np.ndarray], np.ndarray] | None

UNTAGGED = np.iinfo(np.int32).min
_SKEW = np.array([1, np.pi**-2, np.pi**-4])  # a direction that lies in no facet of a usual mesh


class Domain:
    """A DOLFINx mesh of triangles or tetrahedra, with its tags.

    Args:
        mesh: The mesh, ghosted or not.
        cell_tags: Regions.
        facet_tags: Boundary parts, and interior lines or surfaces.
        names: For each name a tag, a `(dimension, tag)` pair, or a list of those. The pair
            tells a region from a boundary part with the same number.

    Attributes:
        arrays: The arrays of the file that the mesh came from, by name, as coefficients.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[Key, Any] | None = None,
    ) -> None:
        check_kind(mesh, cell_tags, facet_tags)
        self.mesh = mesh
        self.cell_tags = cell_tags
        self.facet_tags = facet_tags
        self.names = dict(names or {})
        self.grid = Grid(mesh)
        self.arrays = Arrays(self.grid)
        if facet_tags is not None:
            self.grid.tag(facet_tags.indices)
        # For each refinement that led here, how P1 functions pass from the coarser mesh.
        self.hierarchy: tuple[Any, ...] = ()
        # Stand-ins for this domain and for those that it was refined from, which may be gone.
        self.identity = object()
        self.ancestors: tuple[object, ...] = ()
        # The facets of each predicate. DOLFINx needs one list for all measures of a form.
        self._selected: list[tuple[int, np.ndarray]] = []

    def __repr__(self) -> str:
        grid = self.grid
        cells = "triangles" if grid.dim == 2 else "tetrahedra"
        names = f"; {', '.join(map(str, self.names))}" if self.names else ""
        return f"Domain({grid.nodes.total:,} vertices, {grid.total:,} {cells}{names})"

    def dx(self, region: Selector = None) -> ufl.Measure:
        """The UFL measure of a region or a list of regions; of all cells by default."""
        if region is None:
            return ufl.Measure("dx", self.mesh)
        tags = self._tags(region, self.grid.dim)
        return ufl.Measure("dx", self.mesh, subdomain_id=tags, subdomain_data=self.cell_tags)

    def ds(self, part: Selector = None) -> ufl.Measure:
        """The UFL measure of a boundary part, given as for a boundary condition.

        A tagged interior facet counts once, seen from one of its cells. A form for DOLFINx may hold
        tags of the boundary alone, or else predicates and interior tags. A `Goal` may mix them.
        """
        if part is None:
            return ufl.Measure("ds", self.mesh)
        chosen = self.boundary_part(part)
        if callable(part) or global_any(self.grid.comm, chosen & self.grid.boundary.inner):
            chosen &= _one_side(self.grid)
            number = self._number(self.grid.boundary.entities(chosen).ravel())
            return ufl.Measure("ds", self.mesh, subdomain_id=number, subdomain_data=self._selected)
        tags = self._tags(part, self.grid.dim - 1)
        return ufl.Measure("ds", self.mesh, subdomain_id=tags, subdomain_data=self.facet_tags)

    def cut(self, part: Selector) -> "Domain":
        """A new domain with a wall along tagged interior facets, such as a sheet pile.

        Both faces of the wall are boundary, and keep the tag. Its tips stay joined.
        """
        from fvfenicsx.mesh.cutting import cut

        return cut(self, part)

    def _number(self, facets: np.ndarray) -> int:
        """The number of some facets in `_selected`, which gains them if they are new."""
        for number, known in self._selected:
            if not global_any(self.grid.comm, not np.array_equal(known, facets)):
                return number
        self._selected.append((len(self._selected) + 1, facets))
        return len(self._selected)

    def region(self, region: Selector) -> np.ndarray:
        """A mask of this rank's owned cells that lie in a region."""
        return np.isin(self.cell_values, self._tags(region, self.grid.dim))

    def boundary_part(self, on: Selector) -> np.ndarray:
        """A mask of the rows of `grid.boundary` in a part. Only tags reach interior facets."""
        grid, boundary = self.grid, self.grid.boundary
        if on is None:
            return ~boundary.inner
        if callable(on):
            with together(grid.comm):
                chosen = ~boundary.inner
                chosen[chosen] = holds(on, grid.x[boundary.nodes[chosen]]).all(axis=1)
            if not global_any(grid.comm, chosen):
                raise InputError(
                    "the boundary predicate matches no facet; it must hold at every vertex of one. "
                    "Interior facets are selected by their tag or name"
                )
            return chosen
        values = self.facet_values[boundary.cells, boundary.sides]
        return np.isin(values, self._tags(on, grid.dim - 1))

    @cached_property
    def cell_values(self) -> np.ndarray:
        """The tag of each owned cell."""
        cells = self.mesh.topology.index_map(self.grid.dim)
        return _dense(self.cell_tags, cells.size_local + cells.num_ghosts)[: self.grid.count]

    @cached_property
    def facet_values(self) -> np.ndarray:
        """(cell, side) The tag of each facet of each owned cell."""
        facets, halo = self.grid.entities(self.grid.dim - 1)
        return halo.max(_dense(self.facet_tags, halo.size)).take(facets)

    def present(self, dim: int) -> list[int]:
        """The tags that occur on any rank."""
        return self._present[dim == self.grid.dim]

    @cached_property
    def _present(self) -> list[list[int]]:
        found = []
        for tags in (self.facet_tags, self.cell_tags):
            local = set() if tags is None else set(np.unique(tags.values).tolist())
            found.append(sorted(self.grid.comm.allreduce(local, set.union)))
        return found

    def names_of(self, tag: int, dim: int) -> list[str]:
        """The names of the groups that hold a tag."""
        return [n for n in self.names if isinstance(n, str) and tag in self._lookup(n, dim)]

    def tags_of(self, key: Key, dim: int) -> list[int]:
        """The tags that occur in a group; none if it is unknown."""
        return [tag for tag in self._lookup(key, dim) if tag in self.present(dim)]

    def names_a_region(self, key: Key) -> bool:
        """Whether a key is the name of some cells, and of no facets."""
        facets, cells = (
            set(self._lookup(key, dim)).intersection(self.present(dim))
            for dim in (self.grid.dim - 1, self.grid.dim)
        )
        return isinstance(key, str) and bool(cells) and not facets

    def label(self, tag: int, dim: int) -> str:
        """A tag as a message shows it."""
        known = self.names_of(tag, dim)
        return f'"{known[0]}" (tag {tag})' if known else f"tag {tag}"

    def _lookup(self, key: Key, dim: int) -> list[int]:
        entry = self.names.get(key, [])
        entries = entry if isinstance(entry, list) else [entry]
        pairs = [(dim, e) if isinstance(e, Integral) else tuple(e) for e in entries]
        tags = [int(tag) for where, tag in pairs if where == dim]
        return tags if isinstance(key, str) else [int(key), *tags]

    def _tags(self, selector: Selector, dim: int) -> tuple[int, ...]:
        kind = "region" if dim == self.grid.dim else "boundary part"
        present, tags = self.present(dim), set()
        for key in as_keys(selector):
            found = set(self._lookup(key, dim)).intersection(present)
            if not found:
                known = ", ".join(self.label(tag, dim) for tag in present) or "none"
                raise InputError(f"unknown {kind} {quoted(key)}; the mesh has {known}")
            tags |= found
        return tuple(sorted(tags))


def as_domain(domain: Domain | dolfinx.mesh.Mesh) -> Domain:
    """A checked `Domain`, from one or from a bare mesh."""
    domain = domain if isinstance(domain, Domain) else Domain(domain)
    check_cells(domain.grid)
    return domain


def set_tags(
    domain: Domain, cell_values: np.ndarray | None, facet_values: np.ndarray | None
) -> None:
    """Tag a new domain, given the tag of each owned cell and of each of its facets."""
    grid, mesh = domain.grid, domain.mesh
    if cell_values is not None:
        cells = Halo(grid.comm, mesh.topology.index_map(grid.dim))
        dense = np.resize(cell_values.astype(np.int32), cells.size)
        domain.cell_tags = _sparse(mesh, grid.dim, cells.share(dense))
    if facet_values is not None:
        facets, halo = grid.entities(grid.dim - 1)
        dense, tagged = _dense(None, halo.size), facet_values != UNTAGGED
        dense[facets[tagged]] = facet_values[tagged]
        mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
        domain.facet_tags = _sparse(mesh, grid.dim - 1, halo.max(dense))
        grid.tag(domain.facet_tags.indices)


def _one_side(grid: Grid) -> np.ndarray:
    """A mask of one row of `grid.boundary` for each facet, the same on any number of ranks."""
    rows = grid.boundary
    inward = grid.gradients[rows.cells, rows.sides] @ _SKEW[: grid.dim]
    return ~rows.inner | (inward < grid.opposite(inward))


def quoted(key: Key) -> str:
    return f'"{key}"' if isinstance(key, str) else f"tag {key}"


def as_keys(selector: Any) -> list[Key]:
    many = isinstance(selector, Iterable) and not isinstance(selector, str)
    keys = list(selector) if many else [selector]
    if not keys or not all(isinstance(key, str | Integral) for key in keys):
        raise InputError(f"expected a tag, a name or a list of them, not {selector!r}")
    return keys


def _dense(tags: dolfinx.mesh.MeshTags | None, size: int) -> np.ndarray:
    values = np.full(size, UNTAGGED, np.int32)
    if tags is not None:
        values[tags.indices] = tags.values
    return values


def _sparse(mesh: dolfinx.mesh.Mesh, dim: int, values: np.ndarray) -> dolfinx.mesh.MeshTags:
    indices = np.flatnonzero(values != UNTAGGED).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, indices, values[indices])
