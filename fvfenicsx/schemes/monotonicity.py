"""Whether a scheme keeps non-negative data non-negative on a given mesh."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.errors import InputError, check_type
from fvfenicsx.model.averaging import averaged
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.values import mean_diffusion, some_node
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.schemes.solve import DEFAULT_SCHEME, check_arguments
from fvfenicsx.schemes.upwind import is_limited
from fvfenicsx.schemes.vertex_centered import VertexCentered
from fvfenicsx.solvers.assembly import assemble, line_sums


@dataclass(frozen=True)
class Monotonicity:
    """True if the scheme's matrix is an M-matrix. That is sufficient, not necessary.

    A limiter mends the signs, so with `upwind="limited"` only a production of mass counts.

    Attributes:
        violations: How many vertices have a positive entry off the diagonal.
        worst: The largest such entry, over the largest entry of its row.
        reason: What is wrong and where, or `None`.
    """

    violations: int
    worst: float
    reason: str | None

    def __bool__(self) -> bool:
        return self.reason is None


def monotonicity(problem: Problem, scheme: VertexCentered = DEFAULT_SCHEME) -> Monotonicity:
    """Check that non-negative sources and boundary data give a non-negative solution."""
    check_arguments(problem, scheme)
    check_type("scheme", scheme, VertexCentered, "VertexCentered for this check")
    if scheme.degree > 1:
        raise InputError(
            f"the scheme's degree is {scheme.degree}; monotonicity checks degree 1, as no higher "
            "one has an M-matrix"
        )
    equation, grid = problem.equation, problem.domain.grid
    if equation.nonlinear:
        raise InputError(
            "monotonicity checks the matrix of a linear problem; this one is nonlinear"
        )
    mean_diffusion(equation)
    limited = is_limited(scheme)  # it cancels each wrong sign where that could do harm
    u = fem.Function(grid.space)
    residual = with_lumps(scheme.discretization(equation))(averaged(equation), u).residual
    matrix = assemble(ufl.derivative(residual, u, ufl.TrialFunction(grid.space)))
    starts, columns, values = matrix.getValuesCSR()
    sums = line_sums(matrix)[1:]
    matrix.destroy()

    rows = np.repeat(np.arange(grid.nodes.owned), np.diff(starts))
    free = ~equation.forest.roots[: grid.nodes.owned]
    coupled = (columns != rows + grid.nodes.start) & free[rows] & (not limited)
    size, positive = np.full(grid.nodes.owned, np.finfo(float).tiny), np.zeros(grid.nodes.size)
    np.maximum.at(size, rows, np.abs(values))
    np.maximum.at(positive, rows, coupled * values / size[rows])
    violations = round(global_sum(grid.comm, positive > 1e-9))
    worst, reason = global_max(grid.comm, positive), None
    if violations:
        reason = (
            f"{violations:,} vertices are coupled to a neighbour with the wrong sign, most of all "
            f"the one at {some_node(grid, positive == worst)[1]}; the usual causes are obtuse "
            "angles, a tensor that is skew to the mesh, and too little upwinding; "
            'upwind="limited" copes with all three'
        )
    elif all(global_max(grid.comm, -(free * line) / size) > 1e-9 for line in sums):
        reason = "the problem produces mass, by a negative reaction or through its boundary"
    return Monotonicity(violations, worst, reason)
