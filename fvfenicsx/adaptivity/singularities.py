"""Finding singular vertices and edges, and how slowly the error falls at them.

Around a singularity r^a the squared error of a vertex's cells falls like h^(2a + d - 2), where
`Predictive` counts on h^(2p + d). Left to it, that vertex would lag behind on every level. That
power is the vertex's rate. It is measured between two levels, or read from the boundary's angle.
"""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.corners import ridge_exponents
from fvfenicsx.adaptivity.marking import Errors
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_min

# By this factor a singular vertex's error exceeds its neighbours', and its patch must have shrunk
# for a rate to be measured. Less mistakes noise for a singularity.
_DISTINCT = 1.3
# A measured rate is singular between these, at degree 1; each further degree adds 1 to the second.
# Above it, a smooth peak that is not yet resolved would pass for a singularity.
_SLOWEST_RATE, _FASTEST_RATE = 0.01, 1.9
# A measured rate is trusted for this many times the halvings that it was seen over.
_EXTRAPOLATION = 12
_TIE = 1 + 1e-6  # numbers that are equal by symmetry differ by less


@dataclass(frozen=True)
class PatchErrors:
    """The squared error and the volume of the cells around each node; 0 for a node made since."""

    squares: np.ndarray
    volumes: np.ndarray

    def moved(self, nesting: Nesting) -> "PatchErrors":
        return PatchErrors(nesting.nodal(self.squares, 0), nesting.nodal(self.volumes, 0))


@dataclass(frozen=True)
class Singularities:
    """The singular nodes of a grid: points, and in 3D the nodes of singular edges.

    Attributes:
        rates: For each node, the halvings of its cells' squared error for one of their edges;
            infinite if it is not singular.
        squares: That squared error.
        trusted: For how many halvings the rate may be relied on.
        on_edge: Whether the node lies on a singular edge.
        edges: (cell, edge) A mask of those edges, if there are any on any rank.
    """

    rates: np.ndarray
    squares: np.ndarray
    trusted: np.ndarray
    on_edge: np.ndarray
    edges: np.ndarray | None = None

    def order(self, errors: Errors) -> float:
        """The power of the mean cell size with which the error can fall.

        A halving along an edge doubles the cells there, and those are soon most of all cells.
        """
        if self.edges is None:
            return errors.degree
        slowest = global_min(errors.comm, self.rates[self.on_edge])
        return min(errors.degree, (slowest - 1) * errors.dim / 2)


def patch_errors(grid: Grid, errors: Errors) -> PatchErrors:
    squares = grid.nodes.assemble(grid.cells, errors.sizes[:, None] ** 2)
    return PatchErrors(squares, grid.nodes.assemble(grid.cells, grid.volumes[:, None]))


def find_singularities(
    equation: Equation, errors: Errors, now: PatchErrors, before: PatchErrors | None, least: float
) -> Singularities:
    """The nodes where the error peaks and falls slowly; as points, those with `least` of it."""
    grid, squares = equation.domain.grid, now.squares
    rates, trusted = np.full((2, grid.nodes.size), np.inf)
    on_edge, edges = np.zeros(grid.nodes.size, bool), None
    if errors.degree > 1:  # at degree 1, grading on the angle's word alone costs unknowns
        rates, edges = _corner_rates(equation, errors.degree, squares)
    if edges is not None:
        on_edge = np.isfinite(rates)
    suspect = (squares > least) & ~on_edge
    if before is not None and global_any(grid.comm, suspect):
        measurable = (before.volumes > _DISTINCT * now.volumes) & (before.squares > 0)
        peaks = squares > _DISTINCT * _largest_neighbour(grid, squares, suspect)
        nodes = np.flatnonzero(suspect & measurable & (peaks | np.isfinite(rates)))
        halvings = np.log2(before.volumes[nodes] / now.volumes[nodes]) / grid.dim
        measured = np.log2(before.squares[nodes] / squares[nodes]) / halvings
        slow = measured < _FASTEST_RATE + errors.degree - 1
        rates[nodes] = np.where(slow, np.maximum(measured, _SLOWEST_RATE), np.inf)
        trusted[nodes] = _EXTRAPOLATION * halvings
    rates[~suspect & ~on_edge] = np.inf
    if edges is not None:  # neighbours along an edge share their cells
        slowest = rates[grid.cells] <= rates[grid.cells].min(axis=1, keepdims=True) * _TIE
        shares = slowest * (errors.sizes**2 / slowest.sum(axis=1))[:, None]
        squares = np.where(on_edge, grid.nodes.assemble(grid.cells, shares), squares)
    return Singularities(rates, squares, trusted, on_edge, edges)


def _corner_rates(
    equation: Equation, degree: int, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rate of each node at a corner where the error peaks, and `Singularities.edges`."""
    grid = equation.domain.grid
    ridges, exponents = ridge_exponents(equation)
    cells, local = np.nonzero((exponents < degree)[ridges])
    own = np.arange(3)[:, None] if grid.dim == 2 else simplex.edges(3)
    ends = grid.cells[cells[:, None], own[local]]
    at_ends = np.broadcast_to(exponents[ridges[cells, local], None], ends.shape)
    rates = 2 * -grid.nodes.largest(ends, -at_ends, -np.inf) + grid.dim - 2
    corner = np.isfinite(rates)
    # Means, since all cells at a convex corner may be those of a neighbour too.
    means = squares / np.maximum(grid.nodes.assemble(grid.cells, 1), 1)
    rival = _largest_neighbour(grid, np.where(corner, 0, means), corner)
    rates[means <= _TIE * rival] = np.inf
    if grid.dim == 2 or not global_any(grid.comm, np.isfinite(rates)):
        return rates, None
    edges = np.zeros(ridges.shape, bool)
    edges[cells, local] = np.isfinite(rates[ends]).all(axis=1)
    return rates, edges


def _largest_neighbour(grid: Grid, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of the `wanted` nodes, the largest value at the others of its cells."""
    cells = grid.cells[wanted[grid.cells].any(axis=1)]
    others = values[cells[:, simplex.facets(grid.dim)]].max(axis=2)
    return grid.nodes.largest(cells, others)
