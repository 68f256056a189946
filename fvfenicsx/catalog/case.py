"""A problem together with a way to find the true error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.model.conditions import Dirichlet, Neumann, Robin, TotalFlux
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Case:
    """A test problem.

    Attributes:
        error: The true energy error of a solution of `problem`, or of any refinement of it.
        exact: The exact solution as a function of the UFL coordinate, if it is known.
    """

    problem: Problem
    error: Callable[[Solution], float]
    exact: Callable[[Expr], Expr] | None = None


def energy(equation: Equation, v: Expr, degree: int) -> float:
    """`|||v|||^2` by quadrature, cell by cell."""
    domain = equation.domain
    density = ufl.dot(equation.diffusion * ufl.grad(v), ufl.grad(v)) + equation.decay * v**2
    form = density * domain.dx()(degree=degree)
    for side, ds in equation.on_sides(domain.ds()(degree=degree)):
        if side in equation.open_sides:
            form += equation.boundary_weight(side) * v**2 * ds
    return integrate(domain.grid, form)


def manufactured(
    domain: Domain,
    exact: Callable[[Expr], Expr],
    *,
    dirichlet: Any = None,
    neumann: Any = None,
    robin: tuple[float, Any] | None = None,
    total_flux: Any = None,
    degree: int = 8,
    **coefficients: Any,
) -> Case:
    """The problem that a smooth function solves.

    Args:
        dirichlet, neumann, total_flux: Boundary parts; by default all is Dirichlet.
        robin: `h` and a boundary part.
        degree: Of the quadrature for the error of a linear solution; each further degree adds 2.
        coefficients: As for `Problem`.
    """
    u = exact(ufl.SpatialCoordinate(domain.mesh))
    equation, normal = Problem(domain, **coefficients).equation.at(u), ufl.FacetNormal(domain.mesh)
    diffusive = -ufl.dot(equation.diffusion * ufl.grad(u), normal)
    bcs: list[Any] = [Neumann(diffusive, neumann)] if neumann else []
    bcs += [Robin(robin[0], u - diffusive / robin[0], robin[1])] if robin else []
    bcs += [TotalFlux(ufl.dot(equation.flux(u), normal), total_flux)] if total_flux else []
    bcs += [Dirichlet(u, dirichlet)] if dirichlet or not bcs else []
    source = ufl.div(equation.flux(u)) - equation.net_source(u)

    def error(solution: Solution) -> float:
        equation, u_h = solution.where_cellwise()
        difference = exact(ufl.SpatialCoordinate(equation.domain.mesh)) - u_h
        return float(np.sqrt(energy(equation, difference, degree + 2 * (degree_of(u_h) - 1))))

    return Case(Problem(domain, source=source, bcs=bcs, **coefficients), error, exact)
