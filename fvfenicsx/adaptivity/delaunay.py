"""Keeping a 2D mesh Delaunay, for the schemes whose fluxes join circumcentres."""

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fvfenicsx.expressions.interfaces import jumps
from fvfenicsx.expressions.structure import may_jump
from fvfenicsx.mesh.delaunay.recutting import Recutting, has_obtuse, is_strict, recut
from fvfenicsx.mesh.delaunay.seams import seams
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.model.equation import Equation


def needs_delaunay(scheme: object, domain: Domain) -> bool:
    """Whether the scheme asks for it, and it can be had."""
    return domain.grid.dim == 2 and getattr(scheme, "needs_delaunay", False)


def mended(equation: Equation, new: np.ndarray, before: Domain) -> tuple[Domain, Recutting] | None:
    """A Delaunay mesh that holds the same data; `None` if the equation's own will do.

    Ties are broken by moving the mask of `new` nodes, unless the mesh `before` had ties too and
    nothing else is wrong. So a mesh of half squares stays nested.
    """
    grid = equation.domain.grid
    strictly = is_strict(before.grid)
    if not has_obtuse(grid) and (not strictly or is_strict(grid)):
        return None
    functions = {f for data in equation.expressions() for f in extract_coefficients(data)}
    ordered = sorted(functions - {equation.unknown}, key=lambda function: function.count())
    fixed = seams(equation.domain, ordered)
    for data in *equation.coefficients.values(), equation.held:
        if may_jump(data := ufl.replace(data, {equation.unknown: ufl.as_ufl(1.0)})):
            fixed |= jumps(grid, data)
    return recut(
        equation.domain, fixed | (grid.across(fixed.astype(int)) > 0), new, strictly=strictly
    )
