"""The cell-centered finite volume scheme, with two-point fluxes."""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.voronoi import circumcentre
from fvfenicsx.errors import Notice, check_choice
from fvfenicsx.expressions.interfaces import jumps
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.values import convection_dominates
from fvfenicsx.parallel import global_any, global_max, middle_of
from fvfenicsx.schemes.cells.data import CellData, cell_data
from fvfenicsx.schemes.cells.lines import LineSinks
from fvfenicsx.schemes.cells.solution import CellBalance, CellSolution, CellSystem, solve_cells
from fvfenicsx.solvers.assembly import from_entries
from fvfenicsx.solvers.linear import LinearSolver, Options

# Two cells with one circumcentre, the halves of a rectangle, are in effect one control volume.
# They are kept apart by this share of their heights.
_CLOSEST = 1e-6
# Conductances that span more than this ratio would be lost in the matrix's sums. To avoid that,
# such cells are moved apart by up to this share, at the cost of accuracy.
_SPAN, _FARTHEST = 1e-12, 0.01


@dataclass(frozen=True)
class CellCentered:
    """(3.1) to (3.6) of Vohralik's paper on cell-centered schemes, with values at circumcentres.

    It converges only for scalar diffusion on a Delaunay mesh, and warns otherwise. In 2D `adapt`
    keeps the mesh Delaunay.

    Args:
        averaging: Of the diffusion between two cells: "harmonic", weighted by their distances to
            the facet, or "arithmetic".
        upwind: "peclet" moves the facet's value upwind just enough to keep the scheme monotone;
            or "full", or "central".
        value: Whether a cell's value is the post-processed solution's at that "point", or its
            "mean".
    """

    averaging: str = "harmonic"
    upwind: str = "peclet"
    value: str = "point"
    needs_delaunay: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("averaging", self.averaging, ("harmonic", "arithmetic"))
        check_choice("upwind", self.upwind, ("peclet", "full", "central"))
        check_choice("value", self.value, ("point", "mean"))

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> CellSolution:
        solution = solve_cells(problem, self, petsc_options)
        if solution.caveat:
            warnings.warn(solution.caveat, Notice, stacklevel=3)
        return solution

    def system(self, equation: Equation, storing: np.ndarray | bool = False) -> CellSystem:
        """Its equations; `storing` is that of `cell_data`."""
        grid = equation.domain.grid
        centres = circumcentre(grid.x[grid.cells])
        points = centres if self.value == "point" else None
        data = cell_data(equation, "CellCentered", points, storing)
        conductances, remoteness, shares, unfit = self._two_points(equation, data, centres)
        sinks = LineSinks(equation, data, conductances, shares)
        weights = self._weights(sinks.passing, conductances, remoteness)
        caveat = _caveat(grid, data, unfit)
        return _TwoPoint(equation, data, conductances, weights, sinks, points, caveat)

    def _two_points(
        self, equation: Equation, data: CellData, centres: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """(cell, side) The conductance; the facet's place from this centre to the next, from 0
        to 1; this cell's share of the resistance; and whether the centres have crossed."""
        grid = equation.domain.grid
        heights = grid.dim * grid.volumes[:, None] / grid.areas
        normal = (
            np.einsum("kai,kij,kaj->ka", grid.gradients, data.diffusion, grid.gradients)
            * heights**2
        )
        inner, near = _linked(equation), centres * heights
        far, far_normal, far_heights = (inner * grid.across(a) for a in (near, normal, heights))
        far_normal = np.where(inner, far_normal, normal)
        if self.averaging == "arithmetic":
            normal = far_normal = (normal + far_normal) / 2
        resistance = near / normal + far / far_normal
        turned = (resistance < 0) & (near + far > -_CLOSEST * (heights + far_heights))
        if global_any(grid.comm, turned):
            # Both centres lie in one cell. Only a true jump on the facet makes that inconsistent.
            turned &= ~jumps(grid, equation.diffusion)
            resistance[turned] = ((near + far) / np.maximum(normal, far_normal))[turned]
        usual = heights / normal + far_heights / far_normal
        weakest = grid.areas * global_max(grid.comm, usual / grid.areas)
        least = np.clip(_SPAN * weakest, _CLOSEST * usual, _FARTHEST * usual)
        apart = near + far > _CLOSEST * (heights + far_heights)
        place = np.where(apart, np.clip(near / np.where(apart, near + far, 1), 0, 1), 0.5)
        unfit = resistance < -_CLOSEST * usual
        unfit[grid.boundary.cells, grid.boundary.sides] &= ~equation.sealed
        shares = np.clip(near / normal / np.where(resistance > least, resistance, 1), 0, 1)
        shares = np.where(resistance > least, shares, 0.5)
        conductances = grid.areas / np.maximum(np.abs(resistance), least)
        return conductances, np.where(inner, place, 1), shares, unfit

    def _weights(
        self, flows: np.ndarray, conductances: np.ndarray, place: np.ndarray
    ) -> np.ndarray:
        """(cell, side) The weight of the neighbour, or of the Dirichlet data, on the facet."""
        speed = np.maximum(np.abs(flows), 1e-30 * conductances)
        most = {"peclet": conductances / speed, "full": 0, "central": 1}[self.upwind]
        return np.where(flows > 0, np.minimum(place, most), 1 - np.minimum(1 - place, most))


def _linked(equation: Equation) -> np.ndarray:
    """(cell, side) A mask of the facets through which two cells see each other."""
    grid = equation.domain.grid
    linked = grid.neighbours >= 0
    linked[grid.boundary.facets(equation.dirichlet)] = False
    return linked


def _rises(grid: Grid, force: np.ndarray) -> np.ndarray:
    """(cell, side) What a body force adds to u at rest, from the circumcentre to each facet."""
    if not force.any():
        return np.zeros(grid.cells.shape)
    along = np.einsum("kad,kd->ka", grid.gradients, force) / (grid.gradients**2).sum(axis=2)
    return -circumcentre(grid.x[grid.cells]) * along


def _caveat(grid: Grid, data: CellData, unfit: np.ndarray) -> str | None:
    mean = np.einsum("kii->k", data.diffusion)[:, None, None] / grid.dim
    skew = (np.abs(data.diffusion - mean * np.eye(grid.dim)) > 1e-9 * mean).any(axis=(1, 2))
    mending = {
        2: ", or make the mesh Delaunay with refine(problem, [], scheme=CellCentered())",
        3: ", since no refinement keeps tetrahedra Delaunay",
    }
    for fault, cells, advice in (
        ("the diffusion is a tensor", skew, ""),
        ("circumcentres cross", unfit.any(axis=1), mending[grid.dim]),
    ):
        if where := name_cells(grid, cells):
            return (
                f"the problem is not admissible for CellCentered: {fault} in {where}, so two-point "
                f"fluxes may converge to a wrong answer; use Mixed() or VertexCentered(){advice}"
            )
    return None


class _TwoPoint:
    """A `CellSystem` with (cell, side) `conductances`, and `weights` of the neighbours' values."""

    def __init__(
        self,
        equation: Equation,
        data: CellData,
        conductances: np.ndarray,
        weights: np.ndarray,
        sinks: LineSinks,
        points: np.ndarray | None,
        caveat: str | None,
    ) -> None:
        self._equation, self.data, self.points, self.caveat = equation, data, points, caveat
        self._grid = grid = equation.domain.grid
        self._sinks, self._rows = sinks, (rows := equation.dirichlet | equation.sealed)
        self._outer = outer = grid.boundary.facets(rows)
        # An open facet's value is eliminated; it is `kept` times the cell's, less `lost`.
        dirichlet, transfers = equation.dirichlet[rows], data.transfers[rows]
        series = np.where(dirichlet, 1, conductances[outer] + transfers)
        self._kept, self._lost = conductances[outer] / series, data.given[rows] / series
        self._conductances, self._weights = conductances.copy(), weights.copy()
        self._conductances[outer] = np.where(dirichlet, conductances[outer], transfers * self._kept)
        self._weights[outer] = np.where(dirichlet, weights[outer], 1 - self._kept)
        # A two-point flux is consistent with the Dirichlet value at the facet's own circumcentre.
        centres = circumcentre(grid.x[grid.boundary.nodes])
        self._walls = (data.values + (data.tilts * centres).sum(axis=1))[rows]
        self._rises = _rises(grid, data.force)
        self._values = np.full(grid.count, middle_of(grid.comm, data.values[equation.dirichlet]))
        self._state = self._fluxes(self._values, True)

    def _fluxes(self, values: np.ndarray, with_data: bool) -> np.ndarray:
        data, outer = self.data, self._outer
        own = values[:, None] + with_data * self._rises
        others = self._grid.across(own)
        others[outer] = with_data * self._walls
        convected = own + self._weights * (others - own)
        found = np.array([self._conductances * (own - others), self._sinks.passing * convected])
        self._sinks.add(found, own, others, with_data)
        found[0][outer] += with_data * data.given[self._rows] * self._kept
        found[1][outer] -= with_data * data.flows[outer] * self._lost
        return found

    def balance(self) -> CellBalance:
        state, data = self._state, self.data
        return CellBalance(
            self._grid, self._values, state[0], state[1], data.source, data.reaction, data.floor
        )

    def advance(self, change: np.ndarray | None) -> tuple[np.ndarray, float]:
        # Summing the changes of the fluxes keeps digits that differences of the values would lose.
        if change is not None:
            self._values = self._values + change
            self._state += self._fluxes(change, False)
        balance = self.balance()
        return balance.defects, balance.imbalance()

    def solver(self, options: Options | None, *, repeated: bool = False) -> LinearSolver:
        grid, data = self._grid, self.data
        rows = grid.first_cell + np.arange(grid.count)
        coupling = self._sinks.passing * self._weights - self._conductances
        own = self._sinks.passing - coupling
        self._sinks.add_slopes(own, coupling)
        matrix = from_entries(
            grid.comm,
            grid.count,
            np.repeat(rows, grid.dim + 2),
            np.column_stack([rows, np.where(_linked(self._equation), grid.neighbours, -1)]),
            np.column_stack([own.sum(axis=1) + data.reaction, coupling]),
        )
        return LinearSolver(
            matrix,
            (rows == 0) & data.floating,
            symmetric=not self._equation.convective,
            dim=grid.dim,
            convective=convection_dominates(self._equation, data.diffusion),
            repeated=repeated,
            options=options,
        )
