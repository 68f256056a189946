"""Refining a problem, with all of its data."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.errors import InputError, check_type
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.parallel import global_any, global_max, together
from fvfenicsx.mesh.refinement import load, rebalance, split
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem, as_problem


@dataclass(frozen=True)
class Carried:
    """An equation, with functions that follow it from mesh to mesh.

    Attributes:
        notes: Arrays with a value for each node; new nodes get 0.
    """

    equation: Equation
    functions: tuple[fem.Function, ...] = ()
    notes: tuple[np.ndarray, ...] = ()

    def moved(self, domain: Domain, nesting: Nesting) -> "Carried":
        return Carried(
            self.equation.moved(domain, nesting),
            tuple(map(nesting.function, self.functions)),
            tuple(nesting.nodal(note, 0) for note in self.notes),
        )

    def balanced(self, tolerance: float, ghosted: bool) -> "Carried":
        domain = self.equation.domain
        return self.moved(*rebalance(domain, ghosted=ghosted)) if load(domain) > tolerance else self


def bisect_cells(state: Carried, bisections: np.ndarray, *, ghosted: bool) -> Carried:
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
    # Partitioning costs about half a level, and the imbalance of a large mesh changes slowly.
    return state.balanced(1.05 if grid.total < 50_000 * grid.comm.size else 1.25, ghosted)


def dig(state: Carried, bisections: np.ndarray, depths: np.ndarray) -> tuple[Carried, np.ndarray]:
    """Halve the edges at each node `depths` times; the new cells inherit `bisections`."""
    grid = state.equation.domain.grid
    passes = int(global_max(grid.comm, depths))
    if passes:
        dug = (depths[grid.cells] > 0).any(axis=1)
        bisections = np.where(dug, grid.dim, bisections)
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
    grid, state = problem.domain.grid, Carried(problem.equation)
    if grid.comm.allreduce(cells is None) == grid.comm.size:
        state = state.moved(*split(problem.domain, None, ghosted=True))
        return as_problem(state.balanced(1.05, True).equation)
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
