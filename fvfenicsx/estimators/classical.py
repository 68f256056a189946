"""The terms that the residual and averaging estimators share.

They follow section 3 of Carstensen, Lazarov and Tomov (2005). Each is also divided by the local
diffusion, so that it has the units of the error; for `A = I` they are the paper's.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl

from fvfenicsx.dual.balance import incidence
from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import dual_rule
from fvfenicsx.errors import InputError
from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.estimators.hypotheses import infinite_energy
from fvfenicsx.expressions.integrals import CellIntegrals
from fvfenicsx.expressions.sampling import Sampler, on_boundary, on_facets
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.model.conditions import Side
from fvfenicsx.model.values import invert, mean_diffusion
from fvfenicsx.schemes.limited.flows import limiter_flows
from fvfenicsx.schemes.solution import Solution


def check_linear(solution: Solution, name: str) -> None:
    """Refuse a solution that the paper does not cover."""
    if degree_of(solution.u) != 1:
        raise InputError(
            f"{name} is defined for continuous P1 solutions, and {solution.scheme!r} gives "
            "none; use Equilibrated()"
        )


class Terms:
    """Residuals of a P1 solution. Each method gives squares for each cell.

    Args:
        norm: "energy", or "L2" for the weights of Definition 3.4.
    """

    def __init__(self, solution: Solution, name: str, norm: str = "energy") -> None:
        check_linear(solution, name)
        if solution.equation.dual:
            raise InputError(f"{name} takes no diffusion OnDualCells; use Equilibrated()")
        self.solution, self.equation, self.norm = solution, solution.equation, norm
        self.grid = grid = solution.problem.domain.grid
        self.inverse = invert(mean_diffusion(self.equation))
        # The harmonic mean of the eigenvalues.
        self.diffusion = grid.dim / np.einsum("kii->k", self.inverse)

    @cached_property
    def _facet_sizes(self) -> np.ndarray:
        ends = simplex.edges(self.grid.dim)
        inside = [np.flatnonzero((ends != side).all(axis=1)) for side in range(self.grid.dim + 1)]
        return np.sqrt(self.grid.squared_lengths()[:, inside].max(axis=2))

    @cached_property
    def _length(self) -> float:
        """The longest side of the bounding box, which gives the L2 terms the same units."""
        return float(np.subtract(*self.grid.bounds[::-1]).max())

    def _weighted(
        self, values: np.ndarray, weights: np.ndarray, h: np.ndarray, diffusion: np.ndarray
    ) -> np.ndarray:
        """The weighted mean square of a residual, from its values at points; the last axis."""
        if values.shape[-1] == 1:
            weights = np.ones(1)
        if self.norm == "energy":
            return values**2 @ weights / diffusion
        variance = (values - (values @ weights)[..., None]) ** 2 @ weights
        return (self._length**2 * variance + h**2 * (values**2 @ weights)) / diffusion**2

    def element(self) -> np.ndarray:
        """`||h (f - div(flux) - c u)||^2`."""
        grid, equation, u = self.grid, self.equation, self.solution.u
        rule, squares = simplex.rule(grid.dim, 4), np.empty(grid.count)
        wells = equation.well_sources()[0].sum(axis=1) / grid.volumes
        residual = equation.net_source(u) - ufl.div(equation.flux(u))
        for cells, values in Sampler(grid, {"": residual}, rule.points).chunks():
            found = values[""] + wells[cells, None]
            squares[cells] = self._weighted(
                found, rule.weights, grid.diameters[cells], self.diffusion[cells]
            )
        return squares * grid.diameters**2 * grid.volumes

    def jumps(self) -> np.ndarray:
        """`||h^(1/2) [flux . n]||^2`, half of each facet's to each of its cells."""
        grid = self.grid
        (facets, halo), outer = (
            grid.entities(grid.dim - 1),
            (grid.boundary.cells, grid.boundary.sides),
        )
        rule = simplex.rule(grid.dim - 1, 3)
        outflow = ufl.dot(self.equation.flux(self.solution.u), ufl.FacetNormal(grid.mesh))
        values = on_facets(grid, outflow, rule.points)
        for side in self.equation.open_sides:
            if side.water is not None:
                asked = side.outflow(self.solution.u, self.equation.normal_velocity)
                cells, sides = grid.boundary.facets(side.facets)
                values = np.array(np.broadcast_to(values, (len(values), len(rule.points))))
                rows = cells * (grid.dim + 1) + sides
                values[rows] -= on_boundary(grid, asked, rule.points, side.facets)
        jumps = np.stack([halo.assemble(facets.ravel(), column) for column in values.T], axis=1)
        jumps[halo.flag(facets[outer][self.equation.dirichlet | self.equation.sealed])] = 0
        diffusion = halo.assemble(facets, self.diffusion[:, None] / 2)
        squares = self._weighted(jumps[facets], rule.weights, self._facet_sizes, diffusion[facets])
        return (squares * self._facet_sizes * grid.areas).sum(axis=1) / 2

    def boundary(self) -> np.ndarray:
        """`||h^(1/2) (flux . n - what the condition asks)||^2`."""
        equation, u, normal = self.equation, self.solution.u, ufl.FacetNormal(self.grid.mesh)
        flux = ufl.dot(equation.flux(u), normal)

        def misfit(side: Side) -> Expr:  # that of interior facets is among the jumps
            inner = side.water is not None
            return ufl.zero() if inner else flux - side.outflow(u, equation.normal_velocity)

        return self._on_open_sides(misfit)

    def upwinding(self) -> dict[str, np.ndarray]:
        """Definition 3.3: `||h^(1/2) b . n (convected value - u)||^2` on dual faces and outflows.

        The paper bounds the difference on the outflow by `grad u`, and drops a factor h there.
        """
        grid, equation, u = self.grid, self.equation, self.solution.u
        scheme = self.solution.scheme
        integrals = scheme.discretization(equation)(equation, u).upwinding
        if (flows := limiter_flows(self.solution)) is not None:
            across = incidence(grid.dim) @ grid.gradients
            areas = np.linalg.norm(across, axis=2) * grid.volumes[:, None] / (grid.dim + 1)
            squares = flows**2 / areas
        elif integrals:
            squares = CellIntegrals(grid, integrals)()
        else:
            return {}
        inside = squares.sum(axis=1) * grid.diameters / self.diffusion
        if self.norm == "L2":
            inside *= self._length**2 / self.diffusion
        if flows is not None:  # its outflows are central
            return {"upwind": inside}
        excess = Cell(grid.mesh).lumped(u) - u
        outflow = self._on_open_sides(lambda side: side.carried(equation.normal_velocity) * excess)
        return {"upwind": np.maximum(inside, 0), "upwind_outflow": outflow}

    def _on_open_sides(self, residual: Callable[[Side], Expr]) -> np.ndarray:
        grid, outer = self.grid, self.grid.boundary
        rule, squares = dual_rule(grid.dim - 1, 2), np.zeros(len(outer.cells))
        sizes, diffusion = self._facet_sizes[outer.cells, outer.sides], self.diffusion[outer.cells]
        for side in self.equation.open_sides:
            rows = side.facets
            values = on_boundary(grid, residual(side), rule.points, rows)
            squares[rows] = self._weighted(values, rule.weights, sizes[rows], diffusion[rows])
        return grid.per_cell(squares * sizes * outer.areas)

    def shared(self) -> dict[str, np.ndarray]:
        """The parts for the boundary and for upwinding."""
        return {"boundary": self.boundary()} | self.upwinding()

    def estimate(self, squares: dict[str, np.ndarray], **others: object) -> Estimate:
        """The estimate with these parts."""
        parts = {name: np.sqrt(part) for name, part in squares.items()}
        reason = "this estimator bounds the error only up to an unknown constant"
        singular = infinite_energy(self.equation)
        return summarize(
            self.grid, np.sqrt(sum(squares.values())), parts, [reason], singular=singular, **others
        )
