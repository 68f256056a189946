"""The dual problem of a goal, and the weak residuals that its solution weighs."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import drain, incidence
from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import locate
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.schemes.nodal import NodalSystem
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Moments:
    """A linear functional, applied to each hat function and to each edge's bubble `4 l_a l_b`."""

    hats: np.ndarray
    bubbles: np.ndarray

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(self.hats - other.hats, self.bubbles - other.bubbles)


class Quadratics:
    """The P2 space, in which residuals are tested."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.space = grid, fem.functionspace(grid.mesh, ("Lagrange", 2))
        self.test = ufl.TestFunction(self.space)
        self._edges, self._halo = grid.entities(1)
        self._at_vertices, self._at_edges = np.hsplit(
            self.space.dofmap.list[: grid.count], [grid.dim + 1]
        )

    def moments(self, form: ufl.Form | None) -> Moments:
        """Of a form in `test`."""
        grid, values = self.grid, la.vector(self.space.dofmap.index_map)
        if form is not None and not (form := expand_derivatives(form)).empty():
            fem.assemble_vector(values.array, compile_form(form))
            values.scatter_reverse(la.InsertMode.add)
            values.scatter_forward()
        bubbles = self._halo.largest(self._edges, values.array[self._at_edges], -np.inf)
        hats = grid.nodes.largest(grid.cells, values.array[self._at_vertices], -np.inf)
        # A hat function is its vertex's P2 function, plus half of each bubble around it.
        halves = (bubbles / self._halo.assemble(self._edges, 2.0))[self._edges]
        return Moments(
            hats + grid.nodes.assemble(grid.cells, halves @ np.abs(incidence(grid.dim))), bubbles
        )

    def point_moments(self, cells: np.ndarray, weights: np.ndarray, amounts: np.ndarray) -> Moments:
        """Of point sources, at (n, d + 1) barycentric `weights` in `cells`."""
        bubbles = 4 * weights[:, simplex.edges(self.grid.dim)].prod(axis=2)
        return Moments(
            self.grid.nodes.assemble(self.grid.cells[cells], amounts[:, None] * weights),
            self._halo.assemble(self._edges[cells], amounts[:, None] * bubbles),
        )

    def function(self, nodes: np.ndarray, bubbles: np.ndarray) -> fem.Function:
        """The function with these coefficients of the hats and the bubbles."""
        grid, result = self.grid, fem.Function(self.space)
        middles = nodes[grid.cells] @ np.abs(incidence(grid.dim)).T / 2 + bubbles[self._edges]
        grid.write(result, np.hstack([nodes[grid.cells], middles]))
        return result

    def to_cells(self, on_edges: np.ndarray) -> np.ndarray:
        """Each edge's amount, shared equally among its cells."""
        return (on_edges / self._halo.assemble(self._edges, 1.0))[self._edges].sum(axis=1)


def weak_terms(equation: Equation, u: Expr, v: Expr) -> tuple[Expr, list[Expr]]:
    """The integrands of `(f, v) - a(u; v)` without the wells: on the cells, and on each side."""
    source, flux, normal = equation.net_source(u), equation.flux(u), equation.normal_velocity
    if equation.advective:  # as it stands, so that the velocity may jump
        source = equation.supply - equation.loss * u - ufl.dot(equation.velocity, ufl.grad(u))
        flux = -equation.diffusion * ufl.grad(u)
    carried = normal * u if equation.advective else 0
    outflows = [s.outflow(u, normal) if s in equation.open_sides else 0 for s in equation.sides]
    return source * v + ufl.dot(flux, ufl.grad(v)), [
        (carried - outflow) * v for outflow in outflows
    ]


def weak_residual(equation: Equation, u: Expr, v: Expr) -> ufl.Form:
    """Those terms as a form."""
    degree = {"quadrature_degree": 5}
    dx, ds = (ufl.Measure(kind, equation.domain.mesh, metadata=degree) for kind in ("dx", "ds"))
    inside, outside = weak_terms(equation, u, v)
    return sum(
        (term * measure for term, (_, measure) in zip(outside, equation.on_sides(ds))), inside * dx
    )


@dataclass(frozen=True)
class Dual:
    """The discrete dual solution.

    Attributes:
        quantity: The goal, less the multiple of the solution's mean that makes it blind to
            constants if the problem is.
        sensitivity: The goal's derivative, but for its outflow through Dirichlet facets.
        noise: What the last digits of u and of z do to `a(u, z)`.
    """

    z: fem.Function
    quantity: Quantity
    sensitivity: Moments
    noise: float


def solve_dual(solution: Solution, quantity: Quantity, quadratics: Quadratics) -> Dual:
    """Solve with the transpose of the scheme's Jacobian, which is upwinded against the flow.

    For an outflow, z is 1 on the Dirichlet facets that it passes through.
    """
    equation, u, grid = solution.problem.equation, solution.u, quadratics.grid
    system = NodalSystem(equation, solution.scheme.discretization(equation), u)

    def differentiate(goal: Quantity) -> Moments:
        if goal.point is None:
            return quadratics.moments(goal.form and ufl.derivative(goal.form, u, quadratics.test))
        _, cells, weights = locate(grid, goal.point)
        return quadratics.point_moments(
            cells, weights, np.ones(len(cells)) / global_sum(grid.comm, len(cells))
        )

    sensitivity = differentiate(quantity)
    if system.pin is not None:
        total = global_sum(grid.comm, sensitivity.hats[: grid.nodes.owned])
        weight = fem.Constant(grid.mesh, total / global_sum(grid.comm, grid.volumes))
        sensitivity -= quadratics.moments(weight * quadratics.test * ufl.dx)
        quantity = replace(
            quantity, form=sum([quantity.form] if quantity.form else [], -weight * u * ufl.dx)
        )

    z = fem.Function(grid.space, name="z")
    shares = drain(grid, np.ones(grid.nodes.size), equation.dirichlet, system.conductance)
    z.x.array[:] = grid.nodes.assemble(grid.boundary.nodes, shares * quantity.walls[:, None])
    matrix = system.matrix.transpose()
    lifted, product = matrix.createVecs()
    lifted.array[:] = z.x.array[: grid.nodes.owned]
    matrix.mult(lifted, product)
    load = sensitivity.hats[: grid.nodes.owned] - product.array_r
    lifted.destroy()
    product.destroy()
    with system.solver(matrix) as solver:
        z.x.array[: grid.nodes.owned] += solver.solve(load, 1e-11)
    grid.nodes.share(z.x.array)
    sizes = []
    for values in (u.x.array[grid.cells], z.x.array[grid.cells]):
        spans = system.conductance * (values - values[:, :1]) ** 2
        squares = system.conductance * values**2
        typical = global_sum(grid.comm, spans) + global_max(grid.comm, squares)
        sizes.append((np.sqrt(typical), 1e-15 * np.sqrt(global_sum(grid.comm, squares))))
    return Dual(z, quantity, sensitivity, sizes[0][0] * sizes[1][1] + sizes[0][1] * sizes[1][0])
