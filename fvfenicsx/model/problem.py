"""The boundary value problem."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fvfenicsx.dual.forest import Forest
from fvfenicsx.errors import check_choice
from fvfenicsx.mesh.domain import Domain, as_domain
from fvfenicsx.mesh.sampling import Expr, is_zero
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.conditions import Condition, Dirichlet, Side, resolve_sides


@dataclass(frozen=True, eq=False)
class Equation:
    """A problem's data as UFL expressions: `-div(A grad u) + div(b u) + c u = f`.

    Attributes:
        advective: Whether convection is `b . grad u` instead.
        unknown: Stands for `u` in data that depends on it.
    """

    domain: Domain
    diffusion: Expr
    velocity: Expr
    reaction: Expr
    source: Expr
    sides: tuple[Side, ...]
    advective: bool
    unknown: ufl.Coefficient

    @property
    def convective(self) -> bool:
        return not is_zero(self.velocity)

    @cached_property
    def nonlinear(self) -> bool:
        return any(self.unknown in extract_coefficients(e) for e in self.expressions())

    @property
    def normal_velocity(self) -> Expr:
        return ufl.dot(self.velocity, ufl.FacetNormal(self.domain.mesh))

    @property
    def divergence(self) -> Expr:
        return ufl.div(self.velocity) if self.convective else ufl.zero()

    @property
    def decay(self) -> Expr:
        """`c + div(b) / 2` of the conservative form: the weight of `v^2` in the energy norm."""
        return self.reaction + (-0.5 if self.advective else 0.5) * self.divergence

    @property
    def open_sides(self) -> list[Side]:
        """The sides that are not Dirichlet."""
        return [side for side in self.sides if side.kind is not Dirichlet]

    @property
    def dirichlet_sides(self) -> list[Side]:
        return [side for side in self.sides if side.kind is Dirichlet]

    @cached_property
    def dirichlet(self) -> np.ndarray:
        """A mask of the Dirichlet rows of `grid.boundary`."""
        none = np.zeros(len(self.domain.grid.boundary.cells), bool)
        return np.any([none, *(side.facets for side in self.dirichlet_sides)], axis=0)

    @cached_property
    def forest(self) -> Forest:
        """Links the nodes to the Dirichlet nodes, which are its roots."""
        grid = self.domain.grid
        return Forest(grid, grid.nodes.flag(grid.boundary.nodes[self.dirichlet]))

    def flux(self, u: Expr) -> Expr:
        """The total flux, `-A grad u + b u`."""
        return -self.diffusion * ufl.grad(u) + self.velocity * u

    def net_source(self, u: Expr) -> Expr:
        """What the divergence of the total flux must be."""
        stretching = self.divergence * u if self.advective else 0
        return self.source - self.reaction * u + stretching

    def boundary_weight(self, side: Side) -> Expr:
        """The weight of `v^2` in the energy norm, on a side that is not Dirichlet."""
        return side.transfer + side.carried(self.normal_velocity) - 0.5 * self.normal_velocity

    def on_sides(self, measure: ufl.Measure) -> list[tuple[Side, ufl.Measure]]:
        """Each side, with a boundary measure restricted to it."""
        boundary = self.domain.grid.boundary
        data = [(k, boundary.entities(side.facets).ravel()) for k, side in enumerate(self.sides)]
        return [(side, measure(k, subdomain_data=data)) for k, side in enumerate(self.sides)]

    def expressions(self) -> list[Expr]:
        data = [entry for side in self.sides for entry in side.data]
        return [self.diffusion, self.velocity, self.reaction, self.source, *data]

    def mapped(self, change: Callable[[list[Expr]], list[Expr]], **others: Any) -> "Equation":
        """The equation with other `expressions()`."""
        new = iter(change(self.expressions()))
        names = ("diffusion", "velocity", "reaction", "source")
        coefficients = {name: next(new) for name in names}
        sides = others.pop("sides", self.sides)
        sides = tuple(replace(side, data=tuple(next(new) for _ in side.data)) for side in sides)
        return replace(self, **coefficients, sides=sides, **others)

    def at(self, u: Expr) -> "Equation":
        """The linear equation whose data is evaluated at `u`."""
        if not self.nonlinear:
            return self
        frozen = self.mapped(lambda data: [ufl.replace(e, {self.unknown: u}) for e in data])
        vars(frozen)["forest"] = self.forest
        return frozen

    def moved(self, domain: Domain, nesting: Nesting) -> "Equation":
        """The same equation on a nested mesh."""
        unknown = ufl.Coefficient(domain.grid.space)
        return self.mapped(
            lambda data: nesting.expressions(data, {self.unknown: unknown}),
            domain=domain,
            unknown=unknown,
            sides=[replace(s, facets=nesting.boundary_values(s.facets)) for s in self.sides],
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """`-div(A grad u) + div(b u) + c u = f`, with boundary conditions.

    A coefficient is a number, a sequence for a vector or tensor, a dict by region, a UFL
    expression, a `Function`, `lambda x:` of the UFL coordinate, or `lambda x, u:`.

    Args:
        domain: A `Domain` or a bare mesh.
        diffusion: `A`, a positive scalar or a symmetric positive definite tensor.
        velocity: `b`.
        reaction: `c`.
        source: `f`.
        bcs: Where none is listed, no total flux comes in and no diffusive flux goes out.
        convection: "conservative" for `div(b u)`, or "advective" for `b . grad u`.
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
        convection: str = "conservative",
    ) -> None:
        check_choice("convection", convection, ("conservative", "advective"))
        domain = as_domain(domain)
        dim, u = domain.grid.dim, ufl.Coefficient(domain.grid.space)
        velocity = [0] * dim if velocity is None else velocity
        equation = Equation(
            domain,
            resolve("diffusion", diffusion, domain, ((), (dim, dim)), u),
            resolve("velocity", velocity, domain, ((dim,),), u),
            resolve("reaction", reaction, domain, u=u),
            resolve("source", source, domain, u=u),
            resolve_sides(bcs if isinstance(bcs, Iterable) else [bcs], domain, u),
            convection == "advective",
            u,
        )
        object.__setattr__(self, "equation", equation)

    @property
    def domain(self) -> Domain:
        return self.equation.domain

    def __repr__(self) -> str:
        return f"Problem on {self.domain!r}"


def as_problem(equation: Equation) -> Problem:
    """The `Problem` of data that is already resolved."""
    problem = object.__new__(Problem)
    object.__setattr__(problem, "equation", equation)
    return problem
