"""The dual problem of a goal, and the weak residuals that its solution weighs."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.balance import drain
from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.estimators.goals.moments import Moments, Quadratics
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.points import locate
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.schemes.nodal import NodalSystem
from fvfenicsx.schemes.solution import Solution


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
    dx, ds = (ufl.Measure(kind, equation.domain.mesh) for kind in ("dx", "ds"))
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
    matrix.getDiagonal(product)
    diagonal = product.array_r.copy()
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
    # A reaction, a Robin term or convection acts on the last digits of u itself.
    stiffness = grid.nodes.assemble(grid.cells, system.conductance)[: grid.nodes.owned]
    products = (diagonal - stiffness) * (u.x.array * z.x.array)[: grid.nodes.owned]
    noise = sizes[0][0] * sizes[1][1] + sizes[0][1] * sizes[1][0]
    return Dual(z, quantity, sensitivity, noise + 1e-15 * global_sum(grid.comm, np.abs(products)))
