"""The discrete equations of a scheme of degree 2 or more."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances
from fvfenicsx.dual.higher import box_space
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.gravity import least_flow
from fvfenicsx.model.values import convection_dominates, mean_diffusion, undefined_data
from fvfenicsx.parallel import global_any, global_max, global_sum, middle_of
from fvfenicsx.schemes.admissible import with_finite_derivatives
from fvfenicsx.schemes.higher.balance import dual_balance
from fvfenicsx.schemes.higher.data import boundary_values, projected, well_density
from fvfenicsx.schemes.higher.forms import streamline_time, terms, weak_form
from fvfenicsx.schemes.solvability import check_compatible, floating_node
from fvfenicsx.schemes.upwind import Weight
from fvfenicsx.solvers.assembly import assemble, line_sums
from fvfenicsx.solvers.correction import UNDERFLOW
from fvfenicsx.solvers.linear import LinearSolver, Options

_ROUND_OFF = 1e-15
_ANCHORED = 1e-12  # a row whose sum is this share of its diagonal reacts to a constant


@dataclass(frozen=True)
class Method:
    """A degree; whether the vertices' test functions are indicators; and the upwind weight."""

    degree: int
    box: bool
    upwind: str | Weight = "central"


class HigherSystem:
    """A scheme's equations, at the current values of its `u`.

    Args:
        accumulation: In a time step, gives the rate of storage for a `u`.

    Attributes:
        fixed: A mask of the Dirichlet dofs.
        pin: For a pure Neumann problem, the mask of the one dof that is held still.
        balance: At the current `u`.
    """

    def __init__(
        self,
        equation: Equation,
        method: Method,
        start: fem.Function | None,
        accumulation: Callable[[Expr], Expr] | None = None,
    ) -> None:
        self._method, self._grid, self._accumulation = method, equation.domain.grid, accumulation
        grid, degree = self._grid, method.degree
        self.unknowns = unknowns = Unknowns(grid, degree)
        self.u = u = fem.Function(unknowns.space, name="u")
        self.fixed, values = boundary_values(equation, unknowns)
        # Without a start, a level near the data, so that a large offset costs no digits.
        if start is None:
            u.x.array[:] = middle_of(grid.comm, values)
        else:
            own = start.function_space is unknowns.space
            u.x.array[:] = start.x.array if own else unknowns.interpolated(start.x.array)
        u.x.array[self.fixed] = values
        # Fluxes are taken from the rises of u within each cell. At high contrast, those need more
        # digits than the values have.
        self._rises = grid.discontinuous(self._within(u.x.array), degree)

        self._test = ufl.TestFunction(box_space(unknowns.space) if method.box else unknowns.space)
        self._matrix: PETSc.Mat | None = None
        self._gross = np.zeros(unknowns.halo.size)
        self.pin: np.ndarray | None = None
        self.use(*self.discretized(equation))
        self._defects, true = self._assemble(), equation.at(u)
        if global_any(grid.comm, ~np.isfinite(self._defects)):
            raise undefined_data(true)
        if accumulation is None:
            self._matrix = self.jacobian()
            self._find_level(true)

    def discretized(self, equation: Equation) -> tuple[Equation, Expr]:
        """The data as the forms take it, and the time of streamline upwinding."""
        grid, degree, true = self._grid, self._method.degree, equation.at(self.u)
        diffusion = mean_diffusion(true)
        self._conductance = conductances(grid, diffusion)
        self._convective = convection_dominates(true, diffusion)
        self._least = max(degree**2 * least_flow(true, diffusion), UNDERFLOW)
        data = projected(equation, degree)
        if equation.nonlinear:
            data = with_finite_derivatives(data)
        if equation.wells or global_any(grid.comm, ~equation.forest.reached):
            self._extra = grid.discontinuous(well_density(equation), 1)
            data = replace(data, source=data.source + self._extra).placed_as(equation)
        return data, streamline_time(true, diffusion, degree, self._method.upwind)

    def use(self, data: Equation, tau: Expr) -> None:
        """Make the forms for what `discretized` gave."""
        self._equation, self._tau = self.data = data, tau
        u = self.u
        self._terms = terms(self._at(u), u, ufl.grad(self._rises), tau)
        self._residual = compile_form(weak_form(self._terms, self._test, self._method.degree))
        self._slope: fem.Form | None = None

    def _at(self, frozen: fem.Function) -> Equation:
        linear = self._equation.at(frozen)
        if self._accumulation is None:
            return linear
        source = linear.source - self._accumulation(self.u)
        return replace(linear, source=source).placed_as(linear)

    def _within(self, values: np.ndarray) -> np.ndarray:
        local = values[self.unknowns.cells]
        return local - local[:, :1]

    def _assemble(self) -> np.ndarray:
        values = np.zeros(self.unknowns.halo.size)
        fem.assemble_vector(values, self._residual)
        return -self.unknowns.halo.sum(values)

    def take_matrix(self) -> PETSc.Mat:
        """The Jacobian at the current `u`. The caller hands it to `solver`, or destroys it."""
        matrix, self._matrix = self._matrix, None
        return self.jacobian() if matrix is None else matrix

    def jacobian(self, frozen: fem.Function | None = None, test: Expr = None) -> PETSc.Mat:
        """At the current `u`; or Picard's matrix, with the coefficients `frozen` at a function."""
        if frozen is not None or test is not None:
            return assemble(self._derivative(frozen, test))
        self._slope = self._slope or compile_form(self._derivative())
        return assemble(self._slope)

    def _derivative(self, frozen: fem.Function | None = None, test: Expr = None) -> ufl.Form:
        u = self.u
        found = terms(self._at(u if frozen is None else frozen), u, ufl.grad(u), self._tau)
        form = weak_form(found, self._test if test is None else test, self._method.degree)
        return ufl.derivative(form, u, ufl.TrialFunction(self.unknowns.space))

    def _find_level(self, equation: Equation) -> None:
        """See what fixes the level. If nothing does, take the net source out."""
        grid, halo, cells = self._grid, self.unknowns.halo, self.unknowns.cells
        sums = np.zeros((halo.size, 3))
        sums[: halo.owned] = np.abs(line_sums(self._matrix)).T
        diagonal, rows, columns = halo.share(sums).T
        self._gross, self.pin = np.where(self.fixed, 0, rows) + _ROUND_OFF * diagonal, None
        if not global_any(grid.comm, ~equation.forest.reached):
            return
        masks = ((sums > _ANCHORED * diagonal)[cells].any(axis=1) for sums in (rows, columns))
        node = floating_node(equation, [grid.nodes.flag(grid.cells[mask]) for mask in masks])
        if node is not None:
            self.pin = halo.flag(cells[:, : grid.dim + 1][node[grid.cells]])
            net = global_sum(grid.comm, self._defects[: halo.owned])
            check_compatible(equation, self.u, net)
            self._extra.x.array[:] -= net / global_sum(grid.comm, grid.volumes)
            self._defects = self._assemble()

    def solver(
        self, matrix: PETSc.Mat, options: Options | None = None, *, repeated: bool = False
    ) -> LinearSolver:
        """A solver for a matrix of this scheme. P1 on the same mesh is its first coarse level."""
        equation, unknowns = self._equation, self.unknowns
        smoothed = None
        if self._method.box and self._grid.dim == 3 and unknowns.degree > 2:
            # The diagonal may be negative at a vertex, so the smoother needs Galerkin's matrix.
            smoothed = functools.partial(self.jacobian, test=ufl.TestFunction(unknowns.space))
        return LinearSolver(
            matrix,
            (self.fixed if self.pin is None else self.pin)[: unknowns.halo.owned],
            symmetric=not (self._method.box or equation.convective or equation.nonlinear),
            dim=self._grid.dim,
            hierarchy=(*equation.domain.hierarchy, unknowns.prolongation()),
            smoothed=smoothed,
            convective=self._convective,
            repeated=repeated,
            options=options,
        )

    def move_to(self, values: np.ndarray) -> np.ndarray:
        """Give `u` these owned values; return the defects."""
        self.u.x.array[: len(values)] = values
        self._grid.write(self._rises, self._within(self.unknowns.halo.share(self.u.x.array)))
        return self._update()

    def advance(self, change: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Add a change to `u`; return the defects and the imbalance."""
        grid, halo = self._grid, self.unknowns.halo
        if change is None:  # the first solve aims at the tightest tolerance, to spare a second
            return self._defects, np.inf
        change = halo.share(np.resize(change, halo.size))
        self.u.x.array[:] += change
        grid.write(self._rises, grid.read(self._rises) + self._within(change))
        return self._update(), self.imbalance()

    def imbalance(self) -> float:
        """The balance's, or more if another row than a dual cell's has a larger defect."""
        worst = global_max(self._grid.comm, np.abs(self._defects[~self.fixed]))
        return max(worst and worst / self.balance.scale, self.balance.imbalance())

    def _update(self) -> np.ndarray:
        self._defects = self._assemble()
        floor = global_max(self._grid.comm, self._gross * np.abs(self.u.x.array), self._least)
        self.balance: DualBalance = replace(
            dual_balance(self._terms, self._method.degree, self._conductance, box=self._method.box),
            floor=floor,
        )
        return self._defects
