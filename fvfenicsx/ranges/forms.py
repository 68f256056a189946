"""UFL forms, integrated accurately whatever their data and their measures' rules are."""

from dataclasses import dataclass

import dolfinx.mesh
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.expressions.structure import Expr, has_overlay, is_cellwise
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_sum
from fvfenicsx.ranges.means import unresolved, weighted_means
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of

# Polynomials up to this degree are left to DOLFINx, which is faster but compiles a large rule.
_COMPILED_DEGREE = 8
_NONLINEAR = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Condition,
)


@dataclass(frozen=True)
class Term:
    """An integrand that is no polynomial, on some cells or boundary facets."""

    integrand: Expr
    simplices: Simplices

    def amounts(self) -> np.ndarray:
        """Its integral over each. This is collective."""
        found = unresolved(self.simplices, [self.integrand], 0)
        means = weighted_means(self.simplices, self.integrand, found, 0)
        return means[:, 0] * self.simplices.measures


def split(grid: Grid, form: ufl.Form | None) -> tuple[list[ufl.Form], list[Term]]:
    """Forms that DOLFINx integrates exactly, and the other terms.

    Integrals over interior facets stay as they are. DOLFINx takes one set of tags for each kind
    of integral in a form, so there are as many forms as that needs.
    """
    forms: list[list[classes.Integral]] = []
    tags: dict[str, list[int]] = {}
    terms = []
    for integral in expand_derivatives(form).integrals() if form else ():
        kind, integrand = integral.integral_type(), integral.integrand()
        if kind in ("cell", "exterior_facet"):
            if (degree := _degree(integrand)) > _COMPILED_DEGREE:
                rows = np.flatnonzero(support(integral, grid))
                terms.append(
                    Term(integrand, (cells_of if kind == "cell" else boundary_of)(grid, rows))
                )
                continue
            integral = integral.reconstruct(metadata={"quadrature_degree": int(degree)})
        seen = tags.setdefault(kind, [])
        if id(integral.subdomain_data()) not in seen:
            seen.append(id(integral.subdomain_data()))
        if len(seen) > len(forms):
            forms.append([])
        forms[seen.index(id(integral.subdomain_data()))].append(integral)
    return list(map(ufl.Form, forms)), terms


def true_integral(grid: Grid, form: ufl.Form | None) -> float:
    """A UFL functional, summed over the ranks."""
    forms, terms = split(grid, form)
    exact = sum(integrate(grid, part) for part in forms)
    return float(exact + sum(global_sum(grid.comm, term.amounts()) for term in terms))


def support(integral: classes.Integral, grid: Grid) -> np.ndarray:
    """A mask of the owned cells, or of the rows of the boundary, that an integral covers."""
    outer, on_cells = grid.boundary, integral.integral_type() == "cell"
    data, wanted = integral.subdomain_data(), integral.subdomain_id()
    own = (
        np.arange(grid.count)
        if on_cells
        else grid.entities(grid.dim - 1)[0][outer.cells, outer.sides]
    )
    counted = np.ones(len(own), bool) if on_cells else ~outer.inner
    if wanted == "everywhere":
        return counted
    tags = wanted if isinstance(wanted, tuple) else (wanted,)
    if isinstance(data, dolfinx.mesh.MeshTags):
        return counted & np.isin(own, data.indices[np.isin(data.values, tags)])
    listed = np.concatenate(
        [np.zeros(0, int), *(entities for tag, entities in data or () if tag in tags)]
    )
    width = grid.dim + 1
    return (
        np.isin(own, listed)
        if on_cells
        else np.isin(outer.cells * width + outer.sides, listed[::2] * width + listed[1::2])
    )


def _degree(integrand: Expr) -> float:
    """As a polynomial on a cell, or infinity. UFL's estimate holds only for polynomials."""
    for node in unique_pre_traversal(integrand):
        if has_overlay(node):
            return np.inf
        inner = node.ufl_operands
        if isinstance(node, classes.Division):
            inner = inner[1:]
        elif isinstance(node, classes.Power):
            natural = isinstance(inner[1], classes.IntValue) and int(inner[1]) >= 0
            inner = () if natural else inner
        elif not isinstance(node, _NONLINEAR):
            continue
        if not all(isinstance(part, classes.Condition) or is_cellwise(part) for part in inner):
            return np.inf
    return estimate_total_polynomial_degree(integrand)
