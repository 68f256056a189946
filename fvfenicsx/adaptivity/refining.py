"""Refining a problem, with all of its data."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.adaptivity.delaunay import mended, needs_delaunay
from fvfenicsx.adaptivity.predictive import Forecast
from fvfenicsx.adaptivity.singularities import PatchErrors
from fvfenicsx.adaptivity.squares import split_at
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.drafts import Draft, finish_draft, split_draft, start_draft
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.refinement import load, rebalance, split
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.parallel import global_any, global_max, together
from fvfenicsx.schemes.solution import Scheme

# The load of the fullest rank, over the mean, at which a mesh is partitioned afresh. That costs
# about half a level, and the load of a large mesh changes slowly.
_SMALL_MESH_LOAD, _LARGE_MESH_LOAD = 1.05, 1.25
_LARGE_MESH = 50_000  # cells for each rank


@dataclass(frozen=True)
class MeshState:
    """An equation on its mesh, with all else that follows it to the next one.

    Attributes:
        guess: Where the next solve starts.
        patches: What the last level's estimate was around each node.
        forecast: What was predicted for this mesh.
    """

    equation: Equation
    guess: fem.Function | None = None
    patches: PatchErrors | None = None
    forecast: Forecast | None = None

    def moved(self, domain: Domain, nesting: Nesting) -> "MeshState":
        return MeshState(
            self.equation.moved(domain, nesting),
            None if self.guess is None else nesting.function(self.guess),
            None if self.patches is None else self.patches.moved(nesting),
            self.forecast,
        )

    def balanced(self, tolerance: float, ghosted: bool) -> "MeshState":
        domain = self.equation.domain
        return self.moved(*rebalance(domain, ghosted=ghosted)) if load(domain) > tolerance else self


def bisect_cells(draft: Draft, bisections: np.ndarray, *, ghosted: bool) -> Draft:
    """Halve each owned cell the given number of times, and others as conformity needs.

    A pass of DOLFINx's refinement costs as much as building the mesh, however little it changes.
    So the few cells that need several passes go first, while the mesh is small.
    """
    comm, dim = draft.origin.grid.comm, draft.origin.grid.dim
    passes = max(int(np.ceil(global_max(comm, bisections) / dim)), ghosted and comm.size > 1)
    for later in reversed(range(passes)):
        edges = _edges_to_split(draft, bisections - later * dim)
        finer, parents = split_draft(draft, edges, ghosted=ghosted and not later)
        if later:
            done = finer.bisections - draft.bisections[parents]
            bisections = np.minimum(bisections[parents] - done, later * dim)
        draft = finer
    return draft


def settle(
    state: MeshState, domain: Domain, nesting: Nesting, *, ghosted: bool, scheme: object = None
) -> MeshState:
    """The state on a refined mesh, fit for a scheme, and partitioned afresh if need be."""
    before, state = state.equation.domain, state.moved(domain, nesting)
    if needs_delaunay(scheme, domain):
        new = nesting.nodal(np.zeros(before.grid.nodes.size), 1) > 0
        if found := mended(state.equation, new, before):
            return state.moved(*found)
    small = domain.grid.total < _LARGE_MESH * domain.grid.comm.size
    return state.balanced(_SMALL_MESH_LOAD if small else _LARGE_MESH_LOAD, ghosted)


def _edges_to_split(draft: Draft, bisections: np.ndarray) -> np.ndarray:
    """All edges for `dim` bisections; else the longest for one, and the three longest for two."""
    dim = draft.origin.grid.dim
    some = np.flatnonzero((bisections > 0) & (bisections < dim))
    lengths = draft.squared_lengths(some)
    shortest = np.sort(lengths, axis=1)[
        np.arange(len(some)), np.where(bisections[some] > 1, -3, -1)
    ]
    chosen = draft.edges[some][lengths >= shortest[:, None] * (1 - 1e-9)]
    return np.append(draft.edges[bisections >= dim], chosen)


def refine(
    problem: Problem, cells: ArrayLike | None = None, *, scheme: Scheme | None = None
) -> Problem:
    """The problem on a finer mesh, with its tags, names, coefficients and conditions.

    With diffusion on square dual cells, those at the cells' vertices are split into nine.

    Args:
        cells: This rank's cells whose edges are to be halved, as `mark` returns them; all cells
            by default.
        scheme: For `CellCentered` or Voronoi cells, a 2D mesh is made Delaunay, even if `cells` is
            empty.
    """
    check_type("problem", problem, Problem, "a Problem")
    if scheme is not None:
        check_type("scheme", scheme, Scheme, "a scheme such as CellCentered()")
    domain, grid, state = problem.domain, problem.domain.grid, MeshState(problem.equation)
    bisections = np.zeros(grid.count, int)
    with together(grid.comm):
        bisections[_owned_cells(grid, cells)] = grid.dim
    if not global_any(grid.comm, bisections):
        mend = needs_delaunay(scheme, domain) and not state.equation.dual
        found = mend and mended(state.equation, np.zeros(grid.nodes.size, bool), domain)
        return as_problem(state.moved(*found).equation) if found else problem
    if state.equation.dual:
        return as_problem(split_at(state.equation, grid.cells[bisections > 0]))
    if grid.comm.allreduce(cells is None) == grid.comm.size:
        finer = split(domain)
    else:
        finer = finish_draft(bisect_cells(start_draft(domain), bisections, ghosted=True))
    return as_problem(settle(state, *finer, ghosted=True, scheme=scheme).equation)


def _owned_cells(grid: Grid, cells: ArrayLike | None) -> np.ndarray:
    chosen = np.arange(grid.count) if cells is None else np.ravel(cells)
    local = grid.count + grid.mesh.topology.index_map(grid.dim).num_ghosts
    if chosen.dtype == bool and len(chosen) in (grid.count, local):
        chosen = np.flatnonzero(chosen)
    if len(chosen) and (chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= local):
        raise InputError(
            f"cells must be indices of this rank's {local} cells, or a mask of them; "
            f"found {chosen.dtype} values from {chosen.min()} to {chosen.max()}"
        )
    return chosen[chosen < grid.count].astype(int)
