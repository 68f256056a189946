"""A diffusion or a velocity with a factor `|u|^p`, which vanishes or blows up where u is 0.

For p > -1 the flux is finite there, but a quadrature point may see any value of the factor. So in a
cell where |u| is small beside its change, the factor is its mean over the cell's range of u. That
is Kirchhoff's transform, and exact at the vertices in 1D. Elsewhere nothing changes.
"""

import functools

import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients

from fvfenicsx._compat import rebuilt
from fvfenicsx.dual.cell import Cell
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.laws import as_power, is_pointwise, number

# The middle of a cell's range over its width: up to the first the mean is taken, and from the
# second the factor itself. Smaller ones cost accuracy where u is a high power of the distance.
_NEAR, _FAR = 2.0, 4.0
_BLUR = 1e-3  # of that width; it keeps the derivatives finite
_LEAST = 1e-50  # counts as 0, since the derivatives of its powers would overflow
_PRODUCTS = (
    classes.Product,
    classes.Division,
    classes.Indexed,
    classes.ComponentTensor,
    classes.ListTensor,
)


def with_mean_powers(data: Expr, unknown: Expr, grid: Grid) -> Expr:
    """The same coefficient, with each such factor so averaged."""
    if not data.ufl_operands or unknown not in extract_coefficients(data):
        return data
    if (power := as_power(data)) and isinstance(power[0], classes.Abs):
        (base,), exponent = power[0].ufl_operands, power[1]
        value, steady = number(exponent), unknown not in extract_coefficients(exponent)
        fit = steady and is_pointwise(base) and (value is None or value > -1)
        return _mean_power(base, exponent, grid) if fit else data
    by_place = isinstance(data, classes.Conditional)
    if by_place and unknown in extract_coefficients(data.ufl_operands[0]):
        return data
    if not (by_place or isinstance(data, _PRODUCTS)):
        return data
    parts = [with_mean_powers(part, unknown, grid) for part in data.ufl_operands]
    same = all(new is old for new, old in zip(parts, data.ufl_operands))
    return data if same else rebuilt(data, parts)


def _mean_power(value: Expr, exponent: Expr, grid: Grid) -> Expr:
    """Where the value is 0 throughout a cell nothing flows, so a pole may count as 1."""
    corners = [Cell(grid.mesh).at(value, corner) for corner in range(grid.dim + 1)]
    low, high = (functools.reduce(pick, corners) for pick in (ufl.min_value, ufl.max_value))
    middle = abs(low + high) / 2
    near = ufl.gt(_FAR * (high - low), ufl.max_value(middle, _LEAST))
    width = ufl.conditional(near, high - low, 1.0)
    first, last = (end * (end**2 + (_BLUR * width) ** 2) ** (exponent / 2) for end in (low, high))
    mean = (last - first) / ((1 + exponent) * width)
    plain = ufl.max_value(abs(value), ufl.conditional(near, width, _LEAST)) ** exponent
    share = ufl.min_value((_FAR - middle / width) / (_FAR - _NEAR), 1)
    dead = ufl.conditional(ufl.gt(exponent, 0), 0.0, 1.0)
    far = ufl.conditional(ufl.gt(middle, _LEAST), plain, dead)
    return ufl.conditional(near, share * mean + (1 - share) * plain, far)
