"""The dual problem of a goal, and the weak residuals that its solution weighs."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.balance import drain
from fvfenicsx.dual.fields import conductances
from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.estimators.goals.moments import Moments, Spaces
from fvfenicsx.estimators.goals.wells.rates import dual_rates, head_weights, is_held, wide_source
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.mesh.points import locate
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Footprint
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.schemes.higher.system import HigherSystem, Method
from fvfenicsx.schemes.nodal import NodalSystem
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.upwind import is_limited
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.rates import Rates
from fvfenicsx.solvers.assembly import line_sums
from fvfenicsx.solvers.options import Options

# The transpose of streamline upwinding is not consistent with the dual problem, and would cost z
# its order. This weight leaves it out of the cells that are stable without it.
_UPWIND = "ikeda"
# In 2D, a factorization is faster than multigrid from this contrast on. With more unknowns than
# these it would take too much memory.
_DIRECT_CONTRAST, _MOST_DIRECT = 1e4, 500_000


def weak_terms(equation: Equation, u: Expr, v: Expr) -> tuple[Expr, list[Expr]]:
    """The integrands of `(f, v) - a(u; v)` without the wells: on the cells, and on each side."""
    source, flux, normal = equation.net_source(u), equation.flux(u), equation.normal_velocity
    if equation.advective:  # as it stands, so that the velocity may jump
        source = equation.supply - equation.loss * u - ufl.dot(equation.velocity, ufl.grad(u))
        flux = -equation.diffusion * equation.driving(ufl.grad(u))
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
        slopes: `sensitivity` without the dual rates that wells add to it.
        rates: Those dual rates, if it was solved with wells.
        sag: Above degree 1, the `fine` dofs of the solution that z interpolates, less z.
    """

    z: fem.Function
    quantity: Quantity
    sensitivity: Moments
    noise: float
    slopes: Moments
    rates: Rates
    sag: np.ndarray | None = None


def finer_method(spaces: Spaces) -> Method:
    """The scheme of the `fine` space."""
    return Method(spaces.fine.degree, box=False, upwind=_UPWIND)


def solve_dual(
    solution: Solution, quantity: Quantity, spaces: Spaces, detail: Detail | None = None
) -> Dual:
    """Solve with the transpose of a Jacobian, which is upwinded against the flow.

    At degree 1 that is the scheme's. Above, it is Galerkin's of the next degree: the box scheme's
    would give z in its own test space, and no fit on patches would follow a z of high degree.
    For an outflow, z is 1 on the Dirichlet facets that it passes through. With the `detail` of
    wells, z is the regular part of a dual solution with wells.
    """
    equation, u, grid = solution.problem.equation, solution.u, spaces.grid
    higher, system = spaces.degree > 1, _linearized(solution, spaces)
    if isinstance(system, HigherSystem):
        matrix, unknowns = system.take_matrix(), spaces.fine
        conductance = conductances(grid, mean_diffusion(solution.equation))
    else:
        matrix, unknowns, conductance = system.matrix, spaces.coarse, system.conductance
    sensitivity = _derivative(quantity, u, spaces)
    floating, held, own_slopes = system.pin is not None, is_held(detail), sensitivity
    total = global_sum(grid.comm, sensitivity.values[: spaces.fine.halo.owned])
    total += quantity.head is not None
    volumes, volume = Moments(0 * sensitivity.values), global_sum(grid.comm, grid.volumes)
    if floating:
        even = np.repeat(grid.volumes[:, None] / (volume * (grid.dim + 1)), grid.dim + 1, axis=1)
        volumes = spaces.source_moments(Footprint(np.arange(grid.count), even, 0 * grid.volumes))
    if floating and not held:
        weight = fem.Constant(grid.mesh, total / volume)
        sensitivity = own_slopes = sensitivity - Moments(total * volumes.values)
        quantity = replace(
            quantity, form=sum([quantity.form] if quantity.form else [], -weight * u * ufl.dx)
        )

    shares = drain(grid, np.ones(grid.nodes.size), equation.dirichlet, conductance)
    walls = grid.nodes.assemble(grid.boundary.nodes, shares * quantity.walls[:, None])
    values, owned = unknowns.interpolated(walls) if higher else walls, unknowns.halo.owned
    # What a reaction, a Robin term or convection adds to each row.
    diagonal, *sums = line_sums(matrix)
    if higher:
        acting = np.abs(sums).sum(axis=0)
    else:
        acting = diagonal - grid.nodes.assemble(grid.cells, conductance)[:owned]
    matrix = matrix.transpose()
    lifted, product = matrix.createVecs()
    lifted.array[:] = values[:owned]
    matrix.mult(lifted, product)
    pushed = product.array_r.copy()
    lifted.destroy()
    product.destroy()
    fixed = spaces.coarse.halo.flag(spaces.coarse.boundary[equation.dirichlet])

    def tested(moments: Moments) -> np.ndarray:
        return (moments.values if higher else spaces.restricted(moments))[:owned]

    def coarse(dofs: np.ndarray, on_walls: np.ndarray) -> fem.Function:
        result = fem.Function(spaces.coarse.space, name="z")
        result.x.array[:] = spaces.interpolated(dofs) if higher else dofs
        if higher:
            result.x.array[fixed] = spaces.coarse.interpolated(on_walls)[fixed]
        return result

    rates: Rates = []
    means = tested(volumes)
    with system.solver(matrix, _options(unknowns, conductance)) as solver:

        def answer(load: np.ndarray) -> np.ndarray:
            """Where nothing fixes the level, the load and the answer have the mean 0."""
            result = np.zeros(len(values))
            load = load - means * global_sum(grid.comm, load)
            result[:owned] = solver.solve(load, 1e-13 if higher else 1e-11)
            result[:owned] -= global_sum(grid.comm, means * result[:owned])
            return unknowns.halo.share(result)

        values = unknowns.halo.share(values) + answer(tested(sensitivity) - pushed)
        if detail is not None:

            def respond(place: Footprint) -> fem.Function:
                return coarse(answer(tested(spaces.source_moments(place))), 0 * walls)

            net = total if floating and held else None
            rates, level = dual_rates(detail, quantity, coarse(values, walls), respond, net)
            wells = spaces.source_moments(wide_source(detail, rates))
            values += level + answer(tested(wells))
            sensitivity += wells
            if quantity.head is not None:
                weights = head_weights(detail, quantity)
                own_slopes += spaces.source_moments(wide_source(detail, weights))

    z, sag, own = coarse(values, walls), None, u.x.array
    if higher:
        sag, own = values - spaces.embedded(z.x.array), spaces.embedded(own)
        conductance = spaces.degree**2 * conductance.mean(axis=1, keepdims=True)
    # Those terms act on the last digits of u itself.
    noise = 1e-15 * global_sum(grid.comm, np.abs(acting * (own * values)[:owned]))
    noise += _noise(spaces, conductance, u, z)
    return Dual(z, quantity, sensitivity, noise, own_slopes, rates, sag)


def _options(unknowns: Unknowns, conductance: np.ndarray) -> Options | None:
    grid, sizes = unknowns.grid, conductance.sum(axis=1)
    contrast = global_max(grid.comm, sizes) * global_max(grid.comm, 1 / sizes)
    direct = grid.dim == 2 and contrast > _DIRECT_CONTRAST and unknowns.halo.total <= _MOST_DIRECT
    return {"pc_type": "lu"} if direct else None


def _linearized(solution: Solution, spaces: Spaces) -> NodalSystem | HigherSystem:
    equation, u = solution.problem.equation, solution.u
    if spaces.degree == 1:
        scheme = solution.scheme.unlimited() if is_limited(solution.scheme) else solution.scheme
        return NodalSystem(equation, scheme.discretization(equation), u)
    system = HigherSystem(equation, finer_method(spaces), spaces.at_vertices(u))
    if equation.nonlinear:
        system.take_matrix().destroy()
        system.move_to(spaces.embedded(u.x.array)[: spaces.fine.halo.owned])
    return system


def _derivative(goal: Quantity, u: fem.Function, spaces: Spaces) -> Moments:
    if goal.point is None:
        return spaces.moments(goal.form and ufl.derivative(goal.form, u, spaces.test))
    _, cells, weights = locate(spaces.grid, goal.point)
    shares = np.ones(len(cells)) / global_sum(spaces.grid.comm, len(cells))
    return spaces.point_moments(cells, weights, shares)


def _noise(spaces: Spaces, conductance: np.ndarray, u: fem.Function, z: fem.Function) -> float:
    """What the last digits of two functions do to their product in the energy."""
    comm, sizes = spaces.grid.comm, []
    for values in map(spaces.grid.read, (u, z)):
        spans = conductance * (values - values[:, :1]) ** 2
        squares = conductance * values**2
        typical = global_sum(comm, spans) + global_max(comm, squares)
        sizes.append((np.sqrt(typical), 1e-15 * np.sqrt(global_sum(comm, squares))))
    return sizes[0][0] * sizes[1][1] + sizes[0][1] * sizes[1][0]


def junction_rows(solution: Solution, dual: Dual) -> np.ndarray | None:
    """A mask of the Dirichlet facets where an outflow's part touches another, or `None`."""
    grid, walls = solution.problem.domain.grid, dual.quantity.walls
    nodes, dirichlet = grid.boundary.nodes, solution.equation.dirichlet
    shared = grid.nodes.flag(nodes[walls]) & grid.nodes.flag(nodes[dirichlet & ~walls])
    return dirichlet & shared[nodes].any(axis=1) if global_any(grid.comm, shared) else None
