"""Solutions that conserve on the primal cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import raviart_thomas, vertex_values
from fvfenicsx.errors import ConvergenceError, InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.floors import has_floors
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.model.values import invert
from fvfenicsx.parallel import global_max
from fvfenicsx.schemes.cells.data import CellData
from fvfenicsx.schemes.cells.floors import WetSet
from fvfenicsx.schemes.cells.limiter import limiter
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.solvers.correction import correct
from fvfenicsx.solvers.linear import LinearSolver, Options


@dataclass(frozen=True, eq=False)
class CellBalance:
    """Equation (3.1) of Vohralik's paper on cell-centered schemes.

    Attributes:
        values: The solution in each cell.
        diffusive, convective: (cell, side) Outflows.
        source, reaction: Each cell gains `source - reaction * values`.
        floor: The least `scale`.
    """

    grid: Grid
    values: np.ndarray
    diffusive: np.ndarray
    convective: np.ndarray
    source: np.ndarray
    reaction: np.ndarray
    floor: float = 0.0

    @cached_property
    def fluxes(self) -> np.ndarray:
        return self.diffusive + self.convective

    @cached_property
    def defects(self) -> np.ndarray:
        return self.source - self.reaction * self.values - self.fluxes @ np.ones(self.grid.dim + 1)

    @cached_property
    def scale(self) -> float:
        """The largest sum of absolute fluxes and sources of a cell."""
        gross = (np.abs(self.diffusive) + np.abs(self.convective)) @ np.ones(self.grid.dim + 1)
        return global_max(
            self.grid.comm,
            gross + np.abs(self.source) + np.abs(self.reaction * self.values),
            self.floor,
        )

    def moved(self, nesting: Nesting) -> "CellBalance":
        """The same balance on another mesh of the same cells."""
        arrays = self.values, self.diffusive, self.convective, self.source, self.reaction
        values, diffusive, convective, source, reaction = map(nesting.pull, arrays)
        return CellBalance(
            nesting.child, values, diffusive, convective, source, reaction, self.floor
        )

    def outflows(self) -> np.ndarray:
        return self.fluxes[self.grid.boundary.cells, self.grid.boundary.sides]

    def produced(self) -> float:
        return float(np.sum(self.source - self.reaction * self.values))

    def imbalance(self) -> float:
        worst = global_max(self.grid.comm, np.abs(self.defects))
        return worst / self.scale if worst else 0.0

    def primal_fluxes(self, *sinks: Any) -> np.ndarray:
        """The total outflows, with what the solver left carried off as `DualBalance` does."""
        grid, width = self.grid, self.grid.dim + 1
        faces = np.zeros((grid.count, len(simplex.edges(grid.dim))))
        left = np.repeat(self.defects[:, None] / width, width, axis=1)
        rest = DualBalance(grid, faces, left, np.zeros(grid.boundary.nodes.shape))
        return self.fluxes + rest.primal_fluxes(*sinks)


@dataclass(frozen=True, eq=False, repr=False)
class CellSolution(Solution):
    """Its `u` is the post-processed quadratic, which is discontinuous."""

    @property
    def dofs(self) -> int:
        return self.problem.domain.grid.total

    @property
    def values(self) -> np.ndarray:
        return self.balance.values

    def flux(self) -> fem.Function:
        """The total flux, as a lowest-order Raviart-Thomas `Function` on the mesh itself."""
        return raviart_thomas(self.balance.grid, self.balance.fluxes)


class CellSystem(Protocol):
    """A cell scheme's equations. A time step changes the source and the reaction of its `data`.

    Attributes:
        points, caveat: As `post_process` takes them.
    """

    data: CellData
    points: np.ndarray | None
    caveat: str | None

    def solver(self, options: Options | None, *, repeated: bool = False) -> LinearSolver: ...

    def advance(self, change: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Apply a change of the unknowns; return the residual and the imbalance."""

    def balance(self) -> CellBalance: ...


def solve_cells(problem: Problem, scheme: Any, options: Options | None) -> CellSolution:
    """Solve a steady problem with a scheme that has a `system`."""
    if not has_floors(equation := problem.equation):
        return _solve_linear(problem, scheme, options)
    wet, found = WetSet(equation), {}

    def solve(changed: bool) -> tuple[CellBalance, fem.Function]:
        try:
            found["last"] = last = _solve_linear(as_problem(wet.linear(equation)), scheme, options)
        except InputError as error:
            if not changed:
                raise
            raise ConvergenceError(f"u has fallen below the floors, and there {error}") from None
        return last.balance, last.u

    wet.settle(equation, solve)
    snapshot = Snapshot(problem, solved=found["last"].problem)
    return replace(found["last"], problem=problem, snapshot=snapshot)


def _solve_linear(problem: Problem, scheme: Any, options: Options | None) -> CellSolution:
    system: CellSystem = scheme.system(problem.equation)
    with system.solver(options) as solver:
        correct(solver, system.advance)
    return post_process(
        problem, scheme, system.data, system.balance(), system.points, system.caveat
    )


def post_process(
    problem: Problem,
    scheme: Any,
    data: CellData,
    balance: CellBalance,
    points: np.ndarray | None = None,
    caveat: str | None = None,
) -> CellSolution:
    """The quadratic with `-A grad u` equal to the diffusive flux: (3.9) of the paper.

    Where diffusion is weak, it is limited to stay near the cell values.

    Args:
        points: (cell, d + 1) Where it takes the cell's value; by default that is its mean.
    """
    grid = balance.grid
    first, second = simplex.edges(grid.dim).T
    slopes = data.force[:, None] - vertex_values(grid, balance.diffusive) @ invert(data.diffusion)
    # The gradient is linear, so the trapezoidal rule integrates it exactly along an edge.
    arms = grid.x[grid.cells] - grid.x[grid.cells[:, :1]]
    vertex = np.einsum("kad,kad->ka", slopes + slopes[:, :1], arms) / 2
    middle = np.einsum("ked,ked->ke", slopes[:, first] - slopes[:, second], grid.edge_vectors()) / 2
    mean = vertex.mean(axis=1) + middle.sum(axis=1) / ((grid.dim + 1) * (grid.dim + 2))
    level = mean
    if points is not None:
        level = (vertex * points).sum(axis=1) + (middle * points[:, first] * points[:, second]).sum(
            axis=1
        )
    vertex -= level[:, None]
    kept = limiter(grid, data, problem.equation.dirichlet, balance.values, vertex, middle)
    vertex, middle, offset = kept[:, None] * vertex, kept[:, None] * middle, balance.values
    if data.floating:
        offset = offset - grid.mean(offset + kept * (mean - level))
    return CellSolution(
        problem, quadratic(grid, vertex + offset[:, None], middle), scheme, balance, caveat
    )


def quadratic(grid: Grid, vertex: np.ndarray, middle: np.ndarray) -> fem.Function:
    """`sum of vertex_a l_a + sum of middle_ab l_a l_b`, as a discontinuous P2 function."""
    ends = vertex[:, simplex.edges(grid.dim)]
    return grid.discontinuous(
        np.hstack([vertex, (ends[..., 0] + ends[..., 1]) / 2 + middle / 4]), 2, name="u"
    )
