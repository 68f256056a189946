"""A linear goal as the data of a continuous dual problem."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.conditions import Dirichlet, Exchange, Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.forms import support


@dataclass(frozen=True)
class Density:
    """A function on the cells and one on the boundary, to be integrated."""

    cells: Expr
    boundary: list[tuple[np.ndarray, Expr]]

    def on(self, facets: np.ndarray, grid: Grid) -> list[tuple[np.ndarray, Expr]]:
        """A mask of boundary rows, split into the parts that have one expression each."""
        parts = [(facets, ufl.zero())]
        for rows, density in self.boundary:
            parts = [
                part for old, e in parts for part in ((old & rows, e + density), (old & ~rows, e))
            ]
            parts = [part for part in parts if global_any(grid.comm, part[0])]
        return parts


def densities(form: ufl.Form | None, u: Expr, grid: Grid) -> tuple[Density, Density] | str:
    """A goal's integrands, and their derivatives by `u`; or why it is not linear and bounded."""
    cells, facets = [], []
    for integral in expand_derivatives(form).integrals() if form else ():
        integrand, kind = integral.integrand(), integral.integral_type()
        gradients = [n for n in unique_pre_traversal(integrand) if isinstance(n, ufl.classes.Grad)]
        if kind not in ("cell", "exterior_facet") or any(
            u in extract_coefficients(g) for g in gradients
        ):
            return "the goal holds a gradient of u, or an integral over interior facets"
        variable = ufl.variable(u)
        slope = expand_derivatives(ufl.diff(ufl.replace(integrand, {u: variable}), variable))
        conditions = [
            n for n in unique_pre_traversal(integrand) if isinstance(n, ufl.classes.Condition)
        ]
        if any(u in extract_coefficients(part) for part in (slope, *conditions)):
            return "the goal is not linear"
        mask = support(integral, grid)
        if kind == "exterior_facet":
            facets.append((mask, integrand, slope))
        else:
            inside = grid.cell_function(mask.astype(float))
            cells.append((inside * integrand, inside * slope))
    values, slopes = (
        Density(
            sum((term[k] for term in cells), ufl.zero()),
            [(term[0], term[k + 1]) for term in facets],
        )
        for k in (0, 1)
    )
    return values, slopes


def dual_equation(equation: Equation, slopes: Density, quantity: Quantity) -> Equation:
    """The adjoint equation, with the goal's derivative as its data.

    Its velocity is reversed, and conservative convection becomes advective and the reverse.
    """
    grid, sides = equation.domain.grid, []
    for level, rows in enumerate((equation.dirichlet & ~quantity.walls, quantity.walls)):
        if global_any(grid.comm, rows):
            sides.append(Side(Dirichlet, rows, (ufl.as_ufl(float(level)),)))
    for side in equation.open_sides:
        transfer = side.transfer + side.carried(equation.normal_velocity)
        water = None if side.water is None else -side.water
        sides += [
            Side(Exchange, rows, (transfer, -density), water)
            for rows, density in slopes.on(side.facets, grid)
        ]
    return Equation(
        equation.domain,
        equation.diffusion,
        -equation.velocity,
        equation.loss,
        slopes.cells,
        tuple(sides),
        advective=equation.convective and not equation.advective,
        unknown=equation.unknown,
        source_name="the goal's weight",
        expansion=None if equation.expansion is None else -equation.expansion,
    )
