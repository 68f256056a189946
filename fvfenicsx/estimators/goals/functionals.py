"""The quantities that a goal can be, and their common form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.domain import Domain, Selector
from fvfenicsx.mesh.points import as_points, point_values
from fvfenicsx.parallel import together
from fvfenicsx.ranges.forms import true_integral
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True, eq=False)
class Outflow:
    """The total flux out through a boundary part."""

    on: Selector = None


@dataclass(frozen=True, eq=False)
class PointValue:
    """The solution at the point `x`."""

    x: Any


type Functional = Outflow | PointValue | Callable[[fem.Function, Domain], ufl.Form]


@dataclass(frozen=True)
class Quantity:
    """A goal J for one solution: a form, plus a point value, plus an outflow through `walls`.

    Attributes:
        value: What the solution itself gives.
        form: In terms of the solution's `u`; `None` if there is none.
        point: (1, d), or `None`.
        walls: A mask of Dirichlet rows of `grid.boundary`.
    """

    value: float
    form: ufl.Form | None
    point: np.ndarray | None
    walls: np.ndarray


def quantity(functional: Functional, solution: Solution) -> Quantity:
    """Evaluate a goal."""
    equation, u, domain = solution.equation, solution.u, solution.problem.domain
    grid, none = domain.grid, np.zeros(len(equation.dirichlet), bool)
    if isinstance(functional, PointValue):
        point = as_points(functional.x, grid.dim)
        if len(point) != 1:
            raise InputError(f"PointValue takes one point, not {len(point)}")
        return Quantity(float(point_values(grid, u, point)[0]), None, point, none)
    if isinstance(functional, Outflow):
        part, sides = domain.boundary_part(functional.on), equation.open_sides
        data = [
            (k, grid.boundary.entities(part & side.facets).ravel()) for k, side in enumerate(sides)
        ]
        ds = ufl.Measure("ds", grid.mesh, subdomain_data=data)
        terms = [side.outflow(u, equation.normal_velocity) * ds(k) for k, side in enumerate(sides)]
        form = sum(terms, ufl.Form([]))
        return Quantity(
            solution.outflow(functional.on),
            None if form.empty() else form,
            None,
            part & equation.dirichlet,
        )
    with together(grid.comm):
        form = functional(u, domain)
    if not isinstance(form, ufl.Form) or extract_arguments(form):
        raise InputError(
            f"the goal's function returned {form!r:.60}; it must return a UFL functional without "
            "test functions, such as `u * domain.dx()`"
        )
    if form.ufl_domains() != (grid.mesh.ufl_domain(),):
        raise InputError(
            "the goal refers to another mesh; take its measures and coordinates from its `domain` "
            "argument, which changes as the mesh is refined"
        )
    value = true_integral(grid, form)
    if not np.isfinite(value):
        raise InputError("the goal is NaN or infinite for this solution")
    return Quantity(value, form, None, none)
