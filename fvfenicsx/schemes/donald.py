"""The box scheme on Donald cells: a Petrov-Galerkin form against their indicators.

Equation numbers are those of Carstensen, Lazarov and Tomov (2005).
"""

from dataclasses import replace

import ufl
from ufl import dot, grad

from fvfenicsx.dual.element import dual_space
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.donald_terms import DonaldTerms
from fvfenicsx.schemes.forms import Forms, boundary_terms, edge_residual
from fvfenicsx.schemes.stepping import stored_sources
from fvfenicsx.schemes.upwind import Weight


def box_form(equation: Equation, u: Expr, chi: Expr, dF: ufl.Measure, dV: ufl.Measure) -> ufl.Form:
    """(2.6): the outflow of `-A grad u + b u` from each dual cell is the integral of `f - c u`.

    `chi` is the cell's indicator, so `grad(chi)` is the inward normal on its dual faces `dF`.
    """
    A, b, c, f = equation.diffusion, equation.velocity, equation.loss, equation.supply
    return dot(A * equation.driving(grad(u)) - b * u, grad(chi)) * dF + (c * u - f) * chi * dV


def upwind_box_form(terms: DonaldTerms, chi: Expr) -> ufl.Form:
    """(2.11): the same balance, where each dual face has a flux of its own."""
    outflow = -sum(dot(flux, grad(chi)) * dF for flux, dF in terms.fluxes)
    return outflow - sum(source * chi * dV for source, dV in terms.sources)


def donald_forms(
    equation: Equation, u: Expr, upwind: str | Weight = "central", by_face: Expr = None
) -> Forms:
    """The scheme with its boundary conditions, and with the terms of its balance.

    Args:
        by_face: The diffusion on the dual face of each edge, in place of the equation's.
    """
    chi = ufl.TestFunction(dual_space(equation.domain.grid.space))
    terms = DonaldTerms(equation, u, upwind, by_face)
    if terms.upwinded or by_face is not None:
        residual = upwind_box_form(terms, chi)
    else:
        residual = box_form(equation, u, chi, terms.faces(), terms.volumes())
    forms = terms.forms(residual)
    if terms.upwinded and (sources := stored_sources(equation, u)):
        # These reach over the whole cell, which an indicator cannot test.
        residual = edge_residual(equation.domain.grid, forms.faces, sources)
        forms = replace(forms, residual=residual, sources=sources)
    return boundary_terms(forms, equation, u, lumped=terms.upwinded)
