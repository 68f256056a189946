"""The equation that a scheme of higher degree discretizes: its data as polynomials.

Projections keep the moments of a step or a peak, so a patch delivers its true rate. One that is far
from its coefficient may change sign, and there the mean stands in.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.structure import Expr, is_cellwise, is_zero
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.conditions import Exchange, Robin, Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.geometry import by_side
from fvfenicsx.model.separation import Separation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.limits import facet_limits, steps
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.schemes.higher.velocity import interpolated

# A coefficient is rough on a cell if it differs from its projection by this share of its mean. A
# smaller share would cost smooth data its order on coarse meshes; a larger one, its sign.
_ROUGH = 0.01


def projected(equation: Equation, degree: int) -> Equation:
    """This is collective."""
    grid, cells = equation.domain.grid, cells_of(equation.domain.grid)

    def on_cells(values: np.ndarray) -> Expr:
        return grid.discontinuous(values, degree, values.shape[2:])

    (diffusion,) = _project(equation, cells, [equation.diffusion], degree, on_cells)
    (velocity,) = _project(equation, cells, [equation.velocity], degree, on_cells, if_rough=True)
    if velocity is equation.velocity and _is_smooth_flow(equation, degree):
        values = interpolated(grid, velocity, degree)
        if not global_any(grid.comm, ~np.isfinite(values)):  # it may have a pole on a facet
            velocity = on_cells(values)
    reaction, source = _project(
        equation, cells, [equation.reaction, equation.source], degree, on_cells
    )
    if (force := equation.body_force) is not None:
        (force,) = _project(equation, cells, [ufl.as_ufl(0.0), force], degree, on_cells)[1:]
    sides = tuple(_side(equation, side, degree) for side in equation.sides)
    result = replace(
        equation,
        diffusion=diffusion,
        velocity=velocity,
        reaction=reaction,
        source=source,
        body_force=force,
        sides=sides,
    )
    return result.placed_as(equation)


def projected_content(equation: Equation, degree: int) -> Expr:
    """`equation.held`, as `projected` would have it."""
    grid = equation.domain.grid

    def on_cells(values: np.ndarray) -> Expr:
        return grid.discontinuous(values, degree)

    return _project(equation, cells_of(grid), [equation.held], degree, on_cells)[0]


def _is_smooth_flow(equation: Equation, degree: int) -> bool:
    """Whether `div(b u)` has a given b that is no polynomial, and has values on the facets."""
    b = equation.velocity
    if equation.advective or is_cellwise(b) or equation.unknown in extract_coefficients(b):
        return False
    grid = equation.domain.grid
    return not _is_polynomial(grid, b, degree) and not _has_steps(Program(grid, [b]))


def _side(equation: Equation, side: Side, degree: int) -> Side:
    if side not in equation.open_sides or all(map(is_cellwise, side.data)):
        return side
    grid, facets = equation.domain.grid, _local_facets(equation.domain.grid, side.facets)

    def on_facets(values: np.ndarray) -> Expr:
        table = np.zeros((grid.count, simplex.polynomial_count(grid.dim, degree), grid.dim + 1))
        sides = grid.boundary.sides[side.facets]
        table[
            facets.cells[:, None], lagrange.facet_dofs(grid.dim, degree)[sides], sides[:, None]
        ] = values
        return by_side(grid, list(grid.discontinuous(table, degree, (grid.dim + 1,))))

    data = [side.transfer, side.outflow(ufl.zero(), ufl.zero())]
    transfer, given = _project(equation, facets, data, degree, on_facets)
    if side.kind in (Robin, Exchange):
        return replace(side, kind=Exchange, data=(transfer, given))
    return replace(side, data=(given, *side.data[1:]))


def _project(
    equation: Equation,
    simplices: Simplices,
    data: list[Expr],
    degree: int,
    function: Callable[[np.ndarray], Expr],
    *,
    if_rough: bool = False,
) -> list[Expr]:
    """The first of the data is the operator's. All are treated alike, so `c u - c u_0` stays so."""
    grid = simplices.grid
    if all(map(is_cellwise, data)):
        return data
    parts = Separation(data, equation.unknown, nodal=False)
    weights = [weight for weight in parts.weights if not _is_polynomial(grid, weight, degree)]
    if not weights:
        return data
    components = [w[c] if c else w for w in weights for c in np.ndindex(w.ufl_shape)]
    found = project(simplices, ufl.as_vector(components), degree)
    values = np.array(found.at(lagrange.nodes(simplices.dim, degree)))
    if global_any(grid.comm, ~np.isfinite(values)):
        raise undefined_data(equation.at(ufl.zero()))
    ends = np.cumsum([0, *(int(np.prod(weight.ufl_shape)) for weight in weights)])
    own, rough = (
        Separation(data[:1], equation.unknown, nodal=False).weights,
        np.zeros(len(values), bool),
    )
    for weight, start, end in zip(weights, ends, ends[1:]):
        if weight in own:
            rest, size = (np.abs(a[:, start:end]).max(axis=1) for a in (found.rest, found.means))
            rough |= rest > _ROUGH * size
    if if_rough and not global_any(grid.comm, rough & (found.rest.max(axis=1) > 0)):
        return data
    values[rough] = found.means[rough, None]
    functions = [
        function(values[:, :, start:end].reshape(*values.shape[:2], *weight.ufl_shape))
        for weight, start, end in zip(weights, ends, ends[1:])
    ]
    return parts.rebuilt(lambda w: functions[weights.index(w)] if w in weights else w)


def _is_polynomial(grid: Grid, expression: Expr, degree: int) -> bool:
    try:
        return is_zero(expression) or Program(grid, [expression]).degrees[0] <= degree
    except NotImplementedError:
        return True  # it cannot be projected any better than the scheme's rule integrates it


def _local_facets(grid: Grid, rows: np.ndarray) -> Simplices:
    """Some rows of `grid.boundary`, with their vertices in the cell's order."""
    frames = np.eye(grid.dim + 1)[simplex.facets(grid.dim)[grid.boundary.sides[rows]]]
    return replace(boundary_of(grid, rows), frames=frames)


def boundary_values(
    equation: Equation, unknowns: lagrange.Unknowns
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the Dirichlet dofs, and their values: the middle one where conditions meet."""
    grid, rows = unknowns.grid, equation.dirichlet
    values, points = (
        np.zeros(unknowns.boundary.shape),
        lagrange.nodes(grid.dim - 1, unknowns.degree),
    )
    for side in equation.dirichlet_sides:
        values[side.facets] = facet_limits(_local_facets(grid, side.facets), side.data[0], points)[
            0
        ]
    if global_any(grid.comm, ~np.isfinite(values)):
        raise undefined_data(equation)
    both = np.stack([values[rows], -values[rows]], axis=2)
    extremes = unknowns.halo.largest(unknowns.boundary[rows], both, -np.inf)
    fixed = extremes[:, 0] > -np.inf
    return fixed, (extremes[fixed, 0] - extremes[fixed, 1]) / 2


def well_density(equation: Equation) -> np.ndarray:
    """(cell, vertex) The linear source that has the wells' rates at the corners."""
    grid = equation.domain.grid
    return (
        equation.well_sources()[0] @ np.linalg.inv(simplex.mass(grid.dim)) / grid.volumes[:, None]
    )


def _has_steps(program: Program) -> bool:
    return bool(steps(program) or program.overlays)
