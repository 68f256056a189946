"""The boundary value problem."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.errors import InputError, check_choice, check_type
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh.domain import Domain, as_domain
from fvfenicsx.model.axis import circumference
from fvfenicsx.model.coefficients import SCALAR, Coefficient, resolve
from fvfenicsx.model.conditions import Condition, resolve_sides
from fvfenicsx.model.degenerate import with_mean_powers
from fvfenicsx.model.dual_cells import OnDualCells
from fvfenicsx.model.equation import COEFFICIENTS, Equation
from fvfenicsx.model.flow import Dispersion, Flow, velocity_of, with_flow_wells
from fvfenicsx.model.inviscid import with_trace
from fvfenicsx.model.leakage import resolve_leaks, with_leaks
from fvfenicsx.model.revolution import check_section, revolved
from fvfenicsx.model.wells import Well


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """`S du/dt - div(A (grad u - g)) + div(b u) + c u = f`, with boundary conditions.

    A coefficient is a number, a sequence for a vector or tensor, a dict by region, a UFL
    expression, a `Function`, `lambda x:` of the UFL coordinate, or `lambda x, u:`. For `evolve`
    it may also be a `Schedule`, `lambda x, *, t:` or `lambda x, u, *, t:`.

    Args:
        domain: A `Domain` or a bare mesh.
        diffusion: `A`, a positive scalar or a symmetric positive definite tensor; or a
            `Dispersion`, or values `OnDualCells`. With 0, no bound is guaranteed.
        velocity: `b`, or the `Solution` of a flow problem, whose wells then act here too; or a
            number times that.
        reaction: `c`.
        source: `f`.
        bcs: Where none is listed, no total flux comes in and no diffusive flux goes out.
        convection: "conservative" for `div(b u)`, or "advective" for `b . grad u`.
        storage, initial: `S`, and u at t = 0. `solve` and `adapt` ignore them.
        content: `lambda x, u:`, what a volume holds, in place of `storage * u`.
        body_force: `g`, a vector such as gravity.
        axisymmetric: Whether the mesh is half a section through a body of revolution, with `x[0]`
            as the radius. Rates, budgets and norms are those of the whole body.
    """

    equation: Equation

    def __init__(
        self,
        domain: Domain | dolfinx.mesh.Mesh,
        *,
        diffusion: Coefficient = 1,
        velocity: Coefficient = None,
        reaction: Coefficient = 0,
        source: Coefficient = 0,
        bcs: Iterable[Condition] | Condition = (),
        wells: Iterable[Well] | Well = (),
        convection: str = "conservative",
        storage: Coefficient = 1,
        initial: Coefficient = 0,
        content: Coefficient = None,
        body_force: Coefficient = None,
        axisymmetric: bool = False,
    ) -> None:
        check_choice("convection", convection, ("conservative", "advective"))
        check_type("axisymmetric", axisymmetric, bool, "True or False")
        domain = as_domain(domain)
        if axisymmetric:
            check_section(domain.grid)
        dim, u = domain.grid.dim, ufl.Coefficient(domain.grid.space)
        wells = tuple(wells) if isinstance(wells, Iterable) else (wells,)
        for well in wells:
            check_type("an entry of wells", well, Well, "a Well")
        extras: dict[str, Any] = {}
        if isinstance(velocity, Flow):
            computed = velocity_of(velocity, domain, axisymmetric=axisymmetric)
            b, dispersing = computed.field, computed.mean
            wells, densities = with_flow_wells(wells, computed)
            extras = {"expansion": computed.divergence, "densities": densities}
        else:
            given = [0] * dim if velocity is None else velocity
            b = dispersing = _coefficient("velocity", given, domain, u)
        if body_force is not None:
            force = resolve("body_force", body_force, domain, ((dim,),), u)
            extras["body_force"] = None if is_zero(force) else force
        if isinstance(diffusion, OnDualCells):
            extras["dual"], diffusion = diffusion.dual, diffusion.expression(domain)
        if isinstance(diffusion, Dispersion):
            diffusion = diffusion.tensor(dispersing, domain, u)
        bcs = list(bcs) if isinstance(bcs, Iterable) else [bcs]
        c, f = resolve("reaction", reaction, domain, u=u), resolve("source", source, domain, u=u)
        leaks = resolve_leaks(bcs, domain, u, c, f)
        equation = Equation(
            domain,
            _coefficient("diffusion", diffusion, domain, u),
            b,
            with_leaks("reaction", c, leaks),
            with_leaks("source", f, leaks),
            resolve_sides(
                bcs,
                domain,
                u,
                b if isinstance(velocity, Flow) else None,
            ),
            advective=convection == "advective" and not is_zero(b),
            unknown=u,
            leaks=leaks,
            planned=wells if any(well.schedules for well in wells) else (),
            storage=resolve("storage", storage, domain, u=u),
            initial=resolve("initial", initial, domain),
            content=None if content is None else resolve("content", content, domain, u=u),
            transport=velocity is not None,
            **extras,
        )
        equation = with_trace(equation)
        if axisymmetric:
            equation = revolved(equation)
        if wells:
            equation = equation.with_wells(tuple(well.at(0) for well in wells))
        object.__setattr__(self, "equation", equation)

    @property
    def domain(self) -> Domain:
        return self.equation.domain

    def simplified(self, **coefficients: Coefficient) -> "Problem":
        """This problem with simpler `diffusion`, `velocity`, `reaction` or `source`.

        A `Goal` then estimates the modelling error too, and `adapt` switches cells back to the
        full coefficients where that error matters.
        """
        equation, grid = self.equation.full_model() or self.equation, self.domain.grid
        for name in coefficients:
            check_choice("a simplified coefficient", name, COEFFICIENTS)
        if equation.dual or (equation.expansion is not None and "velocity" in coefficients):
            raise InputError(
                "diffusion OnDualCells and the velocity of a flow cannot be simplified"
            )
        full = {name: getattr(equation, name) for name in COEFFICIENTS}
        simple = full | {
            name: _coefficient(name, value, self.domain, equation.unknown)
            for name, value in coefficients.items()
        }
        if equation.axisymmetric:
            simple |= {name: circumference(grid) * simple[name] for name in coefficients}
        simple |= {name: with_leaks(name, simple[name], equation.leaks) for name in coefficients}
        both = replace(equation, models=(*simple.values(), *full.values()))
        return as_problem(both.switched(np.zeros(grid.count, bool)))

    @property
    def full_cells(self) -> fem.Function | None:
        """For a simplified problem, the DG0 function that is 1 where the full model holds."""
        return self.equation.switch

    def __repr__(self) -> str:
        return f"Problem on {self.domain!r}"


def _coefficient(name: str, value: Coefficient, domain: Domain, u: Expr) -> Expr:
    """One of the `COEFFICIENTS`, resolved."""
    dim = domain.grid.dim
    shapes = {"diffusion": ((), (dim, dim)), "velocity": ((dim,),)}
    data = resolve(name, value, domain, shapes.get(name, SCALAR), u)
    return with_mean_powers(data, u, domain.grid) if name in shapes else data


def as_problem(equation: Equation) -> Problem:
    """The `Problem` of data that is already resolved."""
    problem = object.__new__(Problem)
    object.__setattr__(problem, "equation", equation)
    return problem
