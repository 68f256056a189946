"""Boundary conditions. Fluxes count outward, and the total flux is `(-A grad u + b u) . n`."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
import ufl

from fvfenicsx.errors import InputError, Notice
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.domain import Domain, Selector
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.predicates import misplaced_ends
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.lines import leaving_water
from fvfenicsx.parallel import global_any


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """`u = g`."""

    g: Coefficient
    on: Selector = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """The outward diffusive flux: `-A grad u . n = q`. A negative `q` flows in."""

    q: Coefficient
    on: Selector = None


@dataclass(frozen=True, eq=False)
class TotalFlux:
    """The outward total flux: `(-A grad u + b u) . n = q`."""

    q: Coefficient
    on: Selector = None


@dataclass(frozen=True, eq=False)
class Robin:
    """The outward diffusive flux: `-A grad u . n = h (u - ambient)`."""

    h: Coefficient
    ambient: Coefficient
    on: Selector = None


class Exchange:
    """The kind of a dual problem's sides, whose data `(h, q)` sets the diffusive flux `h u + q`."""


type Condition = Dirichlet | Neumann | TotalFlux | Robin


@dataclass(frozen=True, eq=False)
class Side:
    """The part of the boundary under one condition.

    Attributes:
        kind: The condition's class, or `None` for the boundary that no condition lists.
        facets: A mask of the rows of `grid.boundary`.
        data: The condition's coefficients, in the order of its arguments. An unlisted side may
            have one, an added outflow. On interior facets, each row has half of the outflow.
        water: For an open side of interior facets, each row's half of the `b . n` that leaves the
            domain; zero unless b is a flow that ends there. For all other sides `None`.
    """

    kind: type | None
    facets: np.ndarray
    data: tuple[Expr, ...] = ()
    water: Expr = None

    @property
    def name(self) -> str:
        if self.kind is Exchange:
            return "the goal on the boundary"
        return f"the {self.kind.__name__} condition" if self.kind else "the unlisted boundary"

    @property
    def inert(self) -> bool:
        """Whether these are interior facets through which nothing leaves."""
        return self.kind is None and isinstance(self.water, ufl.classes.Zero)

    def normal(self, normal_velocity: Expr) -> Expr:
        """The part of `b . n` that leaves the domain."""
        return normal_velocity if self.water is None else self.water

    def carried(self, normal_velocity: Expr) -> Expr:
        """The part of `b . n` that carries `u` through a side that is not Dirichlet."""
        normal_velocity = self.normal(normal_velocity)
        if self.kind is TotalFlux or isinstance(normal_velocity, ufl.classes.Zero):
            return ufl.zero()
        return normal_velocity if self.kind else ufl.max_value(normal_velocity, 0)

    @property
    def transfer(self) -> Expr:
        """Robin's `h`, and 0 on other sides."""
        return self.data[0] if self.kind in (Robin, Exchange) else ufl.zero()

    def outflow(self, u: Expr, normal_velocity: Expr) -> Expr:
        """The total flux that the condition sets."""
        flux = self.carried(normal_velocity) * u
        if self.kind is Exchange:
            return flux + self.data[0] * u + self.data[1]
        if self.kind is Robin:
            return flux + self.data[0] * (u - self.data[1])
        return flux + self.data[0] if self.data else flux


def resolve_sides(
    bcs: Iterable[Condition], domain: Domain, u: Expr, flow: Expr = None
) -> tuple[Side, ...]:
    """The sides of the conditions, then those of the rest of `grid.boundary`.

    Args:
        flow: The velocity, if it is a computed flow.
    """
    comm = domain.grid.comm
    sides: list[Side] = []
    taken = np.zeros(len(domain.grid.boundary.cells), bool)
    for number, condition in enumerate(bcs):
        kinds = [k for k in (Dirichlet, Neumann, TotalFlux, Robin) if isinstance(condition, k)]
        if not kinds:
            raise InputError(
                f"bcs[{number}] is {condition!r:.60}; it must be a Dirichlet, Neumann, TotalFlux "
                "or Robin from fvfenicsx"
            )
        label = f"bcs[{number}], the {kinds[0].__name__} condition"
        try:
            facets = domain.boundary_part(condition.on)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        for earlier, side in enumerate(sides if global_any(comm, facets & taken) else []):
            if global_any(comm, facets & side.facets):
                raise InputError(
                    f"two conditions overlap on a boundary facet: bcs[{earlier}], {side.name}, and "
                    f"{label}; give each its own part with `on=`"
                )
        taken |= facets
        if callable(condition.on) and (ends := misplaced_ends(domain.grid, condition.on, facets)):
            warnings.warn(
                f"{label}, holds on whole facets, and the edge of its predicate is inside one: "
                f"{ends}. Refinement does not move these ends. Put vertices there, and let the "
                "predicate hold at them, as with `<=`",
                Notice,
                stacklevel=3,
            )
        unknown = None if kinds[0] is Dirichlet else u
        data = tuple(
            resolve(f"{f.name} of {label},", getattr(condition, f.name), domain, u=unknown)
            for f in fields(kinds[0])[:-1]
        )
        sides.append(Side(kinds[0], facets, data))
    if global_any(comm, ~taken):
        sides.append(Side(None, ~taken))
    if not domain.grid.has_lines:
        return tuple(sides)
    water = ufl.zero() if flow is None else leaving_water(domain.grid, flow)
    return tuple(part for side in sides for part in _apart(side, domain.grid, water))


def _apart(side: Side, grid: Grid, water: Expr) -> list[Side]:
    """An open side as one on the boundary and one on interior facets, as far as it has those."""
    if side.kind is Dirichlet:
        return [side]
    halved = (side.data[0] / 2, *side.data[1:]) if side.data else ()
    parts = (
        replace(side, facets=side.facets & ~grid.boundary.inner),
        replace(side, facets=side.facets & grid.boundary.inner, data=halved, water=water),
    )
    return [part for part in parts if global_any(grid.comm, part.facets)]
