"""The weak form that both schemes share. They differ in their test functions."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl import div, dot, grad

from fvfenicsx.dual.quadrature import point_measure
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.conditions import Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.upwind import Weight, convected

# The most streamline diffusion, as a time `h^2 / (p^2 A)`. Beyond it, the residual's own diffusion
# would take away the stability that it brings.
_MOST_DIFFUSIVE_TIME = 1 / 12


@dataclass(frozen=True)
class Terms:
    """The integrands of the equation for one `u`.

    Attributes:
        flux, source: `div(flux) = source`.
        carried: The flux `b u` that `flux` lacks, for convection as `b . grad u`; and else 0.
    """

    equation: Equation
    u: Expr
    flux: Expr
    source: Expr
    carried: Expr

    def outflow(self, side: Side) -> Expr:
        """What a condition asks of `flux . n`."""
        normal = ufl.FacetNormal(self.equation.domain.mesh)
        return side.outflow(self.u, self.equation.normal_velocity) - dot(self.carried, normal)


def terms(equation: Equation, u: Expr, slope: Expr, tau: Expr = None) -> Terms:
    """With `slope` for `grad(u)`. Streamline upwinding carries the residual for a time tau."""
    A, b, c, f = equation.diffusion, equation.velocity, equation.loss, equation.supply
    diffusive = -A * equation.driving(slope)
    if equation.advective:
        flux, source, carried = diffusive, f - c * u - dot(b, slope), b * u
    else:
        flux, source, carried = diffusive + b * u, f - c * u, 0 * b
    if tau is not None:
        flux += (
            tau
            * b
            * (equation.net_source(u) - div(diffusive) - dot(b, slope) - equation.divergence * u)
        )
    return Terms(equation, u, flux, source, carried)


def weak_form(terms: Terms, chi: Expr, degree: int) -> ufl.Form:
    """Outflow less source. Where `chi` is an indicator, this is the balance of its Donald cell."""
    equation = terms.equation
    dx, ds = (_measure(kind, equation.domain.grid, degree) for kind in ("dx", "ds"))
    form = -(dot(terms.flux, grad(chi)) + terms.source * chi) * dx
    for side, measure in equation.on_sides(ds):
        if side in equation.open_sides:
            form += terms.outflow(side) * chi * measure
    return form


def rule(dim: int, degree: int) -> simplex.Rule:
    """The schemes' quadrature on a cell or a facet."""
    return simplex.rule(dim, 2 * degree)


def _measure(kind: str, grid: Grid, degree: int) -> ufl.Measure:
    dim = grid.dim - (kind == "ds")
    found = rule(dim, degree)
    return point_measure(kind, grid.mesh, found.points, found.weights / (1, 1, 2, 6)[dim])


def streamline_time(
    equation: Equation, diffusion: np.ndarray, degree: int, upwind: str | Weight
) -> Expr:
    """Streamline upwinding's tau, as a DG0 function: `(r(z) - 1/2) h / (p |b|)`.

    Here r is the upwind weight, h the cell's length along b, and z the Peclet number of `h / p`.
    """
    if not equation.convective or upwind == "central":
        return None
    grid = equation.domain.grid
    b = cell_means(grid, equation.velocity)
    crossings = degree / 2 * np.abs(np.einsum("kad,kd->ka", grid.gradients, b)).sum(axis=1)
    time = 1 / np.maximum(crossings, 1e-100)
    speed = np.maximum((b * b).sum(axis=1), 1e-150)
    peclet = time * speed * (speed / np.maximum(np.einsum("ki,kij,kj->k", b, diffusion, b), 1e-300))
    weights = cell_means(grid, convected(upwind, grid.cell_function(peclet), 1.0, 0.0))
    tau = time * np.clip(weights - 0.5, 0, _MOST_DIFFUSIVE_TIME * peclet)
    reaction = np.abs(cell_means(grid, equation.loss))
    return grid.cell_function(np.where(crossings > 0, tau / (1 + tau * reaction), 0))
