"""The fluxes and sources of a scheme that conserves on dual cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fvfenicsx.dual.forest import Forest
from fvfenicsx.dual.patches import facet_fluxes
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import global_max


def incidence(dim: int) -> np.ndarray:
    """(edge, corner) 1 at an edge's first vertex and -1 at its second."""
    first, second = simplex.edges(dim).T
    return np.eye(dim + 1)[first] - np.eye(dim + 1)[second]


def with_boundary(grid: Grid, corners: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Add (boundary facet, vertex) amounts to their (cell, corner) entries, in place."""
    np.add.at(corners, (grid.boundary.cells[:, None], grid.boundary.corners), pieces)
    return corners


def drain(
    grid: Grid, loads: np.ndarray, dirichlet: np.ndarray, conductance: np.ndarray
) -> np.ndarray:
    """(boundary facet, vertex) Each Dirichlet node's load, shared among its Dirichlet facets."""
    boundary = grid.boundary
    weights = (conductance[boundary.cells, boundary.sides] * dirichlet)[:, None]
    totals = grid.nodes.assemble(boundary.nodes, weights)[boundary.nodes]
    return loads[boundary.nodes] * weights / np.where(totals > 0, totals, 1)


@dataclass(frozen=True, eq=False)
class DualBalance:
    """What enters and leaves each corner of each cell.

    Attributes:
        faces: (cell, edge) The flow through the dual face, toward the edge's second vertex.
        sources: (cell, corner) The integral of `f - c u`.
        boundary: (boundary facet, vertex) The outflow.
        stretching: (cell, corner) For convection as `b . grad u`, the further source `u div(b)`.
            It is summed from the dual faces, so it has a meaning only for a whole dual cell.
        floor: The least flux scale, for solutions whose fluxes all vanish.
    """

    grid: Grid
    faces: np.ndarray
    sources: np.ndarray
    boundary: np.ndarray
    stretching: np.ndarray | None = None
    floor: float = 0.0

    def passing(self) -> np.ndarray:
        """(cell, corner) The net outflow through dual faces.

        For a constant flux, this is also the outflow through one piece of the opposite facet.
        """
        return self.faces @ incidence(self.grid.dim)

    def surplus(self) -> np.ndarray:
        """(cell, corner) What is left to leave through interior primal facets."""
        return with_boundary(self.grid, self.sources - self.passing(), -self.boundary)

    def full_surplus(self) -> np.ndarray:
        """The surplus with the stretching."""
        return self.surplus() if self.stretching is None else self.surplus() + self.stretching

    @cached_property
    def defects(self) -> np.ndarray:
        """The source less the outflow of each dual cell."""
        return self.grid.nodes.assemble(self.grid.cells, self.full_surplus())

    def gross(self) -> np.ndarray:
        """(cell, corner) The sum of the absolute fluxes and sources."""
        inside = np.abs(self.faces) @ np.abs(incidence(self.grid.dim)) + np.abs(self.sources)
        return with_boundary(self.grid, inside, np.abs(self.boundary))

    @cached_property
    def scale(self) -> float:
        """The largest `gross` of a dual cell."""
        grid = self.grid
        largest = global_max(grid.comm, grid.nodes.assemble(grid.cells, self.gross()))
        return max(largest, self.floor)

    def closed(
        self, dirichlet: np.ndarray, conductance: np.ndarray, guess: np.ndarray | None = None
    ) -> "DualBalance":
        """With the outflows through Dirichlet facets that balance their dual cells.

        Args:
            guess: (row, vertex) What they would be for each cell's own flux, if the dual cells do
                not share a facet evenly.
        """
        grid, boundary = self.grid, self.grid.boundary
        local = (self.faces[boundary.cells] * incidence(grid.dim).T[boundary.sides]).sum(axis=1)
        guess = np.where(dirichlet[:, None], local[:, None] if guess is None else guess, 0)
        loads = self.defects - grid.nodes.assemble(boundary.nodes, guess)
        added = guess + drain(grid, loads, dirichlet, conductance)
        result = replace(self, boundary=self.boundary + added)
        vars(result)["defects"] = self.defects - grid.nodes.assemble(boundary.nodes, added)
        return result

    def moved(self, nesting: Nesting) -> "DualBalance":
        """The same balance on another mesh of the same cells."""
        old, new, pull = self.grid.boundary, nesting.child.boundary, nesting.pull
        table = np.zeros((*self.grid.cells.shape, self.grid.dim + 1))
        table[old.cells[:, None], old.sides[:, None], old.corners] = self.boundary
        return replace(
            self,
            grid=nesting.child,
            faces=pull(self.faces),
            sources=pull(self.sources),
            boundary=pull(table)[new.cells[:, None], new.sides[:, None], new.corners],
            stretching=None if self.stretching is None else pull(self.stretching),
        )

    def outflows(self) -> np.ndarray:
        """The outflow through each boundary facet."""
        return self.boundary.sum(axis=1)

    def produced(self) -> float:
        """The sum of the sources on this rank."""
        return float(self.sources.sum() + (0 if self.stretching is None else self.stretching.sum()))

    def imbalance(self) -> float:
        worst = global_max(self.grid.comm, np.abs(self.defects))
        return worst / self.scale if worst else 0.0

    def primal_fluxes(
        self, conductance: np.ndarray, forest: Forest, dirichlet: np.ndarray
    ) -> np.ndarray:
        """(cell, side) Outflows through the primal facets that balance each cell.

        What the solver left is carried along the `forest` to the `dirichlet` boundary facets.
        """
        grid = self.grid
        surplus = self.surplus() + forest.carry(self.defects)
        if self.stretching is not None:  # each dual cell's is spread over its corners
            volumes = grid.volumes[:, None]
            totals, sizes = (grid.nodes.assemble(grid.cells, a) for a in (self.stretching, volumes))
            surplus += totals[grid.cells] * volumes / sizes[grid.cells]
        drained = drain(grid, grid.nodes.assemble(grid.cells, surplus), dirichlet, conductance)
        leaving = self.outflows() + drained.sum(axis=1)
        guess = grid.passing(self.passing(), leaving / grid.dim)
        fluxes, _ = facet_fluxes(grid, with_boundary(grid, surplus, -drained), guess, conductance)
        fluxes[grid.boundary.cells, grid.boundary.sides] += leaving
        return fluxes
