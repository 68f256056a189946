"""The energy norm of a function, and its distance in that norm from the constants."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.expressions.structure import Expr, degree_of, is_zero
from fvfenicsx.model.equation import Equation
from fvfenicsx.ranges.forms import true_integral


def energy(equation: Equation, u: fem.Function, *, resolved: bool, centred: bool = False) -> float:
    """`|||u|||`, in which negative weights count as 0.

    Args:
        resolved: Whether plain rules integrate the data well.
        centred: Whether to give the least `|||u - k|||` of any constant k instead. That k is the
            mean of u under the weights of the reaction and of the boundary.
    """
    grid, integral = equation.domain.grid, integrate if resolved else true_integral
    dx, ds = (
        ufl.Measure(kind, grid.mesh, metadata={"quadrature_degree": 2 * degree_of(u)})
        for kind in ("dx", "ds")
    )
    terms = [(equation.decay, dx)] + [
        (equation.boundary_weight(side), measure)
        for side, measure in equation.on_sides(ds)
        if side in equation.open_sides
    ]
    terms = [(ufl.max_value(w, 0), measure) for w, measure in terms if not is_zero(w)]

    def weighted(density: Expr) -> ufl.Form:
        return sum((weight * density * measure for weight, measure in terms), ufl.Form([]))

    level = fem.Constant(grid.mesh, 0.0)
    if centred and terms:
        # One compiled form gives both the weights' integral and that of u under them.
        slope = fem.Constant(grid.mesh, 0.0)
        moment, level.value = weighted(level + slope * u), 1.0
        mass = integral(grid, moment)
        level.value, slope.value = 0.0, 1.0
        level.value = integral(grid, moment) / mass if mass > 0 else 0.0
    form = ufl.dot(equation.diffusion * ufl.grad(u), ufl.grad(u)) * dx + weighted((u - level) ** 2)
    return float(np.sqrt(max(integral(grid, form), 0)))
