"""Refining a problem, with all of its data."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.adaptivity.singularities import PatchErrors
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.refinement import load, rebalance, split
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.parallel import global_any, global_max, together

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
    """

    equation: Equation
    guess: fem.Function | None = None
    patches: PatchErrors | None = None

    def moved(self, domain: Domain, nesting: Nesting) -> "MeshState":
        return MeshState(
            self.equation.moved(domain, nesting),
            None if self.guess is None else nesting.function(self.guess),
            None if self.patches is None else self.patches.moved(nesting),
        )

    def balanced(self, tolerance: float, ghosted: bool) -> "MeshState":
        domain = self.equation.domain
        return self.moved(*rebalance(domain, ghosted=ghosted)) if load(domain) > tolerance else self


def bisect_cells(state: MeshState, bisections: np.ndarray, *, ghosted: bool) -> MeshState:
    """Halve each owned cell the given number of times, and others as conformity needs.

    A pass of DOLFINx's refinement costs as much as building the mesh, however little it changes.
    So the few cells that need several passes go first, while the mesh is small.
    """
    grid = state.equation.domain.grid
    passes = int(np.ceil(global_max(grid.comm, bisections) / grid.dim))
    for later in reversed(range(passes)):
        edges = _edges_to_split(grid, bisections - later * grid.dim)
        domain, nesting = split(state.equation.domain, edges, ghosted=ghosted and not later)
        if later:
            done = np.log2(nesting.pull(grid.volumes) / domain.grid.volumes)
            bisections = np.minimum(nesting.pull(bisections) - np.rint(done), later * grid.dim)
        state, grid = state.moved(domain, nesting), domain.grid
    small = grid.total < _LARGE_MESH * grid.comm.size
    return state.balanced(_SMALL_MESH_LOAD if small else _LARGE_MESH_LOAD, ghosted)


def grade(
    state: MeshState, bisections: np.ndarray, depths: np.ndarray
) -> tuple[MeshState, np.ndarray]:
    """Grade the mesh: halve the edges at each node `depths` times. Cells inherit `bisections`."""
    grid = state.equation.domain.grid
    passes = int(global_max(grid.comm, depths))
    if passes:
        graded = (depths[grid.cells] > 0).any(axis=1)
        bisections = np.where(graded, grid.dim, bisections)
    for done in range(passes):
        edges, halo = grid.entities(1)
        ends = (depths > done)[grid.cells]
        first, second = simplex.edges(grid.dim).T
        chosen = np.flatnonzero(halo.flag(edges[ends[:, first] | ends[:, second]]))
        domain, nesting = split(state.equation.domain, chosen, ghosted=False)
        bisections, depths = nesting.pull(bisections), nesting.nodal(depths, 0)
        state, grid = state.moved(domain, nesting), domain.grid
    return state, bisections


def _edges_to_split(grid: Grid, bisections: np.ndarray) -> np.ndarray:
    """All edges for `dim` bisections; else the longest for one, and the three longest for two."""
    edges, halo = grid.entities(1)
    some = np.flatnonzero((bisections > 0) & (bisections < grid.dim))
    lengths = grid.squared_lengths(some)
    shortest = np.sort(lengths, axis=1)[
        np.arange(len(some)), np.where(bisections[some] > 1, -3, -1)
    ]
    chosen = edges[some][lengths >= shortest[:, None] * (1 - 1e-9)]
    return np.flatnonzero(halo.flag(np.append(edges[bisections >= grid.dim], chosen)))


def refine(problem: Problem, cells: ArrayLike | None = None) -> Problem:
    """The problem on a finer mesh, with its tags, names, coefficients and conditions.

    Args:
        cells: This rank's cells whose edges are to be halved, as `mark` returns them; all cells
            by default.
    """
    check_type("problem", problem, Problem, "a Problem")
    grid, state = problem.domain.grid, MeshState(problem.equation)
    if grid.comm.allreduce(cells is None) == grid.comm.size:
        state = state.moved(*split(problem.domain, None, ghosted=True))
        return as_problem(state.balanced(_SMALL_MESH_LOAD, True).equation)
    bisections = np.zeros(grid.count, int)
    with together(grid.comm):
        bisections[_owned_cells(grid, cells)] = grid.dim
    if not global_any(grid.comm, bisections):
        return problem
    return as_problem(bisect_cells(state, bisections, ghosted=True).equation)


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
