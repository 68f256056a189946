"""A nodal scheme's equations as a nonlinear `System`, and the state that its solve starts from."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.expressions.sampling import on_boundary, on_cells
from fvfenicsx.model.conditions import Bed, Robin
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import convection_dominates, mean_diffusion, undefined_data
from fvfenicsx.parallel import global_any, global_max, middle_of
from fvfenicsx.schemes.admissible import Admissible, discretized
from fvfenicsx.schemes.forms import Balancer, Discretization
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.solvers.assembly import assemble
from fvfenicsx.solvers.linear import LinearSolver
from fvfenicsx.solvers.nonlinear import solve_nonlinear
from fvfenicsx.solvers.options import Options, split_options
from fvfenicsx.solvers.system import System

# The distances from the boundary data, relative to its size, at which a first level is sought.
# A finer ladder starts nearer to the data, and takes longer to refuse data that is nowhere fit.
_LADDER = 4.0 ** np.arange(-5, 15)
_START_RTOL = 1e-8  # keeps the start within the range of its data


def settle(
    equation: Equation,
    discretize: Discretization,
    u: fem.Function,
    options: Options | None,
    *,
    guessed: bool,
) -> tuple[list[float], bool]:
    """Move `u`, which has its Dirichlet values, to the solution; returns as `solve_nonlinear`."""
    outer, inner = split_options(options)
    scheme = _Scheme(equation, discretize, u, inner)
    start = u.x.array[: len(scheme.system.fixed)].copy()
    cold = not (guessed and scheme.is_fit(start, strictly=False))
    if cold:
        start = scheme.first_state(start)
    scheme.check(start)
    return solve_nonlinear(scheme.system, start, outer, cold=cold)


def _top_floor(equation: Equation) -> list[float]:
    """The highest floor of any condition, if there is one.

    Above it every drain runs, so the Jacobian is regular, and Newton's steps fall to the solution.
    """
    grid = equation.domain.grid
    floors = [
        on_boundary(grid, side.data[1], np.eye(grid.dim), side.facets)
        for side in equation.sides
        if side.kind is Bed
    ]
    corners = np.eye(grid.dim + 1)
    floors += [on_cells(grid, k.floor, corners) for k in equation.leaks if k.floor is not None]
    return sorted((global_max(grid.comm, f[np.isfinite(f)], -np.inf) for f in floors), reverse=True)


class _Scheme:
    def __init__(
        self, equation: Equation, discretize: Discretization, u: fem.Function, options: Options
    ) -> None:
        self._equation, self._u, self._options = equation, u, options
        self._grid = grid = equation.domain.grid
        self._discrete, self._discretize = discretized(equation), with_lumps(discretize)
        linear = self._discrete.at(u)
        self._forms = self._discretize(linear, u)
        self._balancer, self._admissible = Balancer(linear, self._forms), Admissible(equation)
        self._convective, owned = False, slice(grid.nodes.owned)
        volumes = grid.nodes.assemble(grid.cells, grid.volumes[:, None] / (grid.dim + 1))
        in_operator = [
            *extract_coefficients(equation.diffusion),
            *extract_coefficients(equation.driving(equation.velocity)),
        ]
        self.system = System(
            grid.comm,
            equation.forest.roots[owned],
            volumes[owned],
            self._residual,
            lambda: self._derivative(self._forms.residual),
            self._solver,
            self._admissible.limit,
            (lambda: self._frozen(u.x.array)) if equation.unknown in set(in_operator) else None,
        )

    def _residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid, values = self._grid, self._u.x.array
        values[: len(x)] = x
        with np.errstate(all="ignore"):
            balance = self._balancer(grid.nodes.share(values))
            residual = np.where(self.system.fixed, 0, -balance.defects[: len(x)])
            return residual, grid.nodes.assemble(grid.cells, balance.gross())[: len(x)]

    def _derivative(self, residual: ufl.Form) -> PETSc.Mat:
        return assemble(ufl.derivative(residual, self._u, ufl.TrialFunction(self._grid.space)))

    def _frozen(self, values: np.ndarray | float) -> PETSc.Mat:
        """The matrix of the linear problem whose data is evaluated at these values."""
        frozen = fem.Function(self._grid.space)
        frozen.x.array[:] = values
        return self._derivative(self._discretize(self._discrete.at(frozen), self._u).residual)

    def _solver(self, matrix: PETSc.Mat) -> LinearSolver:
        return LinearSolver(
            matrix,
            self.system.fixed,
            symmetric=False,
            dim=self._grid.dim,
            hierarchy=self._equation.domain.hierarchy,
            convective=self._convective,
            options=self._options,
        )

    def is_fit(self, x: np.ndarray, *, strictly: bool) -> bool:
        """Whether the data is admissible and finite at a point."""
        return self._admissible.holds(x, strictly=strictly) and self.system.at(x).norm < np.inf

    def check(self, x: np.ndarray) -> None:
        """Refuse data that is unfit at the start, and see whether convection dominates there."""
        finite = self.system.at(x).norm < np.inf
        true = self._equation.at(self._u)
        self._convective = convection_dominates(true, mean_diffusion(true))
        if not finite:
            raise undefined_data(true)

    def first_state(self, data: np.ndarray) -> np.ndarray:
        """A level near the boundary data at which the data is fit, joined to the Dirichlet data."""
        fixed, levels = self.system.fixed, list(self._levels(data))
        fit = (
            level
            for strictly in (True, False)
            for level in levels
            if self.is_fit(np.where(fixed, data, level), strictly=strictly)
        )
        level = next(fit, levels[0])
        flat = np.where(fixed, data, level)
        if not global_any(self._grid.comm, flat != level):
            return flat
        self.check(flat)
        with suppress(ConvergenceError):
            joined = flat + self._admissible.limit(flat, self._spread(flat, level))[0]
            return joined if self.is_fit(joined, strictly=False) else flat
        return flat

    def _levels(self, data: np.ndarray) -> Iterator[float]:
        """The middle of the Dirichlet data, or else of the ambient values, then ever farther."""
        grid, equation, values = self._grid, self._equation, data[self.system.fixed]
        if not global_any(grid.comm, len(values)):
            for side in equation.sides:
                if side.kind is Robin and equation.unknown not in extract_coefficients(
                    side.data[1]
                ):
                    ambient = on_boundary(grid, side.data[1], np.eye(grid.dim), side.facets)
                    values = np.append(values, ambient[np.isfinite(ambient)])
        middle = middle_of(grid.comm, values)
        size = global_max(grid.comm, values - middle) or abs(middle) or 1.0
        if global_any(grid.comm, ~equation.forest.reached) and (top := _top_floor(equation)):
            yield max(middle, top[0] + _LADDER[0] * (abs(top[0]) or size))
        yield middle
        for distance in size * _LADDER:
            yield from (middle + distance, middle - distance)

    def _spread(self, flat: np.ndarray, level: float) -> np.ndarray:
        """What the Dirichlet data adds to a level, by the operator with that level's data."""
        matrix = self._frozen(level)
        jumps, load = matrix.createVecs()
        jumps.array[:] = level - flat
        matrix.mult(jumps, load)
        with self._solver(matrix) as solver:
            solver.keep(jumps)
            change = solver.solve(solver.keep(load).array_r, _START_RTOL)
        lowest, highest = (
            sign * global_max(self._grid.comm, sign * (flat - level)) for sign in (-1, 1)
        )
        return np.clip(change, lowest, highest)
