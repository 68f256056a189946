"""The quantities that a goal can be, and their common form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from fvfenicsx.errors import InputError
from fvfenicsx.estimators.goals.crossing import far_side, tested_inflow
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.domain import Domain, Selector
from fvfenicsx.mesh.points import as_points
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_any, global_sum, together
from fvfenicsx.ranges.forms import true_integral
from fvfenicsx.schemes.flows import named_wells
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.wells.detail import in_bore


@dataclass(frozen=True, eq=False)
class Outflow:
    """The total flux out of the domain, selected as by `Solution.outflow`."""

    on: Selector | Well | Sequence[Well] = None


@dataclass(frozen=True, eq=False)
class PointValue:
    """The solution at the point `x`."""

    x: Any


@dataclass(frozen=True, eq=False)
class Flow:
    """The total flux from the region `source` into the region `target`."""

    source: Selector
    target: Selector


type Functional = Outflow | Flow | PointValue | Callable[[fem.Function, Domain], ufl.Form]


@dataclass(frozen=True)
class Quantity:
    """A goal J for one solution: a form, plus a point value, plus an outflow through `walls`.

    Attributes:
        value: What the solution itself gives.
        form: In terms of the solution's `u`; `None` if there is none.
        point: (1, d), or `None`.
        walls: A mask of Dirichlet rows of `grid.boundary`.
        constant, slack: What is known besides, and for each cell a bound on its error.
        per_source: What an even source of 1 adds to `constant`.
        obstacle: Why the goal has no interval, if its form does not show that.
        wells: For each cell, the weight of what wells add there.
        rates: By the number of a screen, the weights on a change in its sections' rates.
        head: The number of the screen whose head it is, or `None`.
    """

    value: float
    form: ufl.Form | None
    point: np.ndarray | None
    walls: np.ndarray
    constant: float = 0.0
    slack: np.ndarray | float = 0.0
    per_source: float = 0.0
    obstacle: str | None = None
    wells: np.ndarray | float = 0.0
    rates: dict[int, np.ndarray] = field(default_factory=dict)
    head: int | None = None

    def rate_weights(self, screen: int, sections: int) -> np.ndarray:
        return self.rates.get(screen, np.zeros(sections))

    def known(self, equation: Equation) -> float:
        """The part that does not depend on u."""
        added = self.wells * equation.well_sources()[0].sum(axis=1)
        return self.constant + global_sum(equation.domain.grid.comm, added)


def quantity(functional: Functional, solution: Solution) -> Quantity:
    """Evaluate a goal."""
    equation, u, domain = solution.equation, solution.u, solution.problem.domain
    grid, none = domain.grid, np.zeros(len(equation.dirichlet), bool)
    if isinstance(functional, PointValue):
        point = as_points(functional.x, grid.dim)
        if len(point) != 1:
            raise InputError(f"PointValue takes one point, not {len(point)}")
        value = float(solution.at(point)[0])
        for k, screen in enumerate(equation.screens):
            if screen.thin and solution.detail is not None and in_bore(screen, point)[0]:
                return Quantity(value, None, None, none, head=k)
        return Quantity(value, None, point, none)
    if isinstance(functional, Outflow):
        return _outflow(functional, solution)
    if isinstance(functional, Flow):
        return _by_sections(_flow(functional, solution), equation)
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


def _outflow(outflow: Outflow, solution: Solution) -> Quantity:
    equation, u, grid = solution.equation, solution.u, solution.problem.domain.grid
    wells, rest = named_wells(equation, outflow.on)
    form, part = None, np.zeros(len(equation.dirichlet), bool)
    if rest:
        part, cells = equation.outlet(rest[0])
        form = _open_outflow(equation, u, part)
        if equation.leaks and global_any(grid.comm, cells):
            leakage = sum(leak.outflow(u) for leak in equation.leaks)
            form = grid.cell_function(1.0 * cells) * leakage * ufl.dx(grid.mesh) + (form or 0)
    constant, uptakes = 0.0, np.zeros(grid.count)
    for k in wells:
        (supply, uptake), place = equation.exchanges(equation.wells[k]), equation.footprints[k]
        constant -= supply * global_sum(grid.comm, place.rates)
        uptakes[place.cells] += uptake * place.rates.sum(axis=1)
    if global_any(grid.comm, uptakes != 0):
        form = grid.cell_function(uptakes / grid.volumes) * u * ufl.dx(grid.mesh) + (form or 0)
    screens = [k for k in wells if not equation.transport]
    rates = {k: -np.ones(len(equation.screens[k].sections)) for k in screens}
    walls = part & equation.dirichlet
    return Quantity(solution.outflow(outflow.on), form, None, walls, constant, rates=rates)


def _by_sections(goal: Quantity, equation: Equation) -> Quantity:
    """With its weights on the `wells` as those on the rates of their sections too."""
    comm, weights = equation.domain.grid.comm, np.asarray(goal.wells)
    rates = {
        k: np.array([global_sum(comm, weights[unit.cells, None] * unit.rates) for unit in units])
        for k, (units, _) in enumerate(equation.sections)
    }
    return replace(goal, rates=rates)


def _open_outflow(equation: Equation, u: Expr, part: np.ndarray) -> ufl.Form | None:
    """Through those of some boundary rows that are not Dirichlet."""
    grid, sides = equation.domain.grid, equation.open_sides
    data = [(k, grid.boundary.entities(part & side.facets).ravel()) for k, side in enumerate(sides)]
    ds = ufl.Measure("ds", grid.mesh, subdomain_data=data)
    terms = [side.outflow(u, equation.normal_velocity) * ds(k) for k, side in enumerate(sides)]
    form = sum(terms, ufl.Form([]))
    return None if form.empty() else form


def _flow(flow: Flow, solution: Solution) -> Quantity:
    """What crosses an interface is what leaves the domain beyond it, less the sources there."""
    equation, u, grid = solution.equation, solution.u, solution.problem.domain.grid
    value = solution.flow(flow.source, flow.target)
    far = far_side(equation.domain, flow.source, flow.target)
    if far is None:
        form, weights = tested_inflow(equation, u, flow.source, flow.target)
        walls = np.zeros(len(equation.dirichlet), bool)
        obstacle = "the interface ends inside the domain, so its flow is not bounded in energy"
        return Quantity(value, form, None, walls, obstacle=obstacle, wells=-weights)
    part = far[grid.boundary.cells]
    sources = -grid.cell_function(1.0 * far) * equation.net_source(u) * ufl.dx(grid.mesh)
    form = sources + (_open_outflow(equation, u, part) or 0)
    return Quantity(
        value,
        None if form.empty() else form,
        None,
        part & equation.dirichlet,
        per_source=-global_sum(grid.comm, grid.volumes[far]),
        wells=-1.0 * far,
    )
