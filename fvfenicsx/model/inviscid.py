"""A problem without diffusion, as the limit of one with a trace of it."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import is_cellwise, is_zero
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_max

# The trace, as one over the domain's Peclet number. More would show in the solution; less would be
# lost in round-off where the water stands still, and it alone sets the values.
_TRACE = 1e-11
_LEAST = 1e-60  # where nothing gives it a scale; its powers must not underflow


def with_trace(equation: Equation) -> Equation:
    """Where the diffusion is 0: everywhere, or in some regions of a problem with a velocity."""
    grid, A = equation.domain.grid, equation.diffusion
    if not is_zero(A):
        if not equation.convective or equation.dual or not is_cellwise(A):
            return equation
        if not global_any(grid.comm, cell_means(grid, ufl.inner(A, A)) == 0):
            return equation
    still = {equation.unknown: fem.Function(grid.space)}
    with np.errstate(all="ignore"):
        sizes = [
            np.abs(cell_means(grid, ufl.replace(data, still))) * grid.extent**power
            for data, power in ((equation.velocity, 1), (equation.reaction, 2))
        ]
    size = max(global_max(grid.comm, values[np.isfinite(values)]) for values in sizes)
    trace = fem.Constant(grid.mesh, max(_TRACE * size, _LEAST))
    if not is_zero(A):
        own = trace * ufl.Identity(grid.dim) if A.ufl_shape else trace
        trace = ufl.conditional(ufl.eq(ufl.inner(A, A), 0), own, A)
    return replace(equation, diffusion=trace, inviscid=True)
