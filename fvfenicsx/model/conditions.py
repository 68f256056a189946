"""Boundary conditions. Fluxes count outward, and the total flux is `(-A grad u + b u) . n`."""

import warnings
from dataclasses import dataclass, field, fields, replace
from numbers import Integral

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
    """The outward diffusive flux: `-A grad u . n = h (u - ambient)`.

    Args:
        over: A region, or `True` for all cells, in place of `on`. The outflow is then per volume.
        floor: The outflow is `h (max(u, floor) - ambient)`: through a river's bed, or with
            `floor=ambient` into a drain.
    """

    h: Coefficient
    ambient: Coefficient
    on: Selector = None
    over: Selector | bool = field(default=None, kw_only=True)
    floor: Coefficient = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.over is False or not (self.on is None or self.over is None):
            raise InputError(
                "Robin takes facets as `on`, or else a region as `over`; it has "
                f"on={self.on!r:.40} and over={self.over!r:.40}"
            )


class Bed:
    """The kind of a side of `Robin` with a floor. Its data: the outflow, the floor, the ambient."""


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
        line: The name of its condition in a budget.
    """

    kind: type | None
    facets: np.ndarray
    data: tuple[Expr, ...] = ()
    water: Expr = None
    line: str = "unlisted boundary"

    @property
    def name(self) -> str:
        if self.kind is Exchange:
            return "the goal on the boundary"
        kind = Robin if self.kind is Bed else self.kind
        return f"the {kind.__name__} condition" if kind else "the unlisted boundary"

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
    bcs: list[Condition], domain: Domain, u: Expr, flow: Expr = None
) -> tuple[Side, ...]:
    """The sides of the conditions, then those of the rest of `grid.boundary`.

    Args:
        flow: The velocity, if it is a computed flow.
    """
    comm = domain.grid.comm
    sides: list[Side] = []
    taken = np.zeros(len(domain.grid.boundary.cells), bool)
    labels: list[str] = []
    for number, (condition, line) in enumerate(zip(bcs, line_names(bcs))):
        if isinstance(condition, Robin) and condition.over is not None:
            continue
        kind = _kind(condition, number)
        label = f"bcs[{number}], the {kind.__name__} condition"
        try:
            facets = domain.boundary_part(condition.on)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        for earlier, side in zip(labels, sides if global_any(comm, facets & taken) else []):
            if global_any(comm, facets & side.facets):
                raise InputError(
                    f"two conditions overlap on a boundary facet: {earlier}, and "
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
        data = condition_data(condition, label, domain, u)
        if isinstance(condition, Robin) and condition.floor is not None:
            h, ambient, floor = data
            kind, data = Bed, (h * (ufl.max_value(u, floor) - ambient), floor, ambient)
        sides.append(Side(kind, facets, data, line=line))
        labels.append(label)
    if global_any(comm, ~taken):
        sides.append(Side(None, ~taken))
    if not domain.grid.has_lines:
        return tuple(sides)
    water = ufl.zero() if flow is None else leaving_water(domain.grid, flow)
    return tuple(part for side in sides for part in _apart(side, domain.grid, water))


def _kind(condition: Condition, number: int) -> type:
    for kind in (Dirichlet, Neumann, TotalFlux, Robin):
        if isinstance(condition, kind):
            return kind
    raise InputError(
        f"bcs[{number}] is {condition!r:.60}; it must be a Dirichlet, Neumann, TotalFlux or Robin "
        "from fvfenicsx"
    )


def condition_data(
    condition: Condition, label: str, domain: Domain, u: Expr, cells: np.ndarray | None = None
) -> tuple[Expr, ...]:
    """Its coefficients, in the order of its arguments; then the floor, if it has one.

    Args:
        cells: A mask of those on which they are needed; by default all.
    """
    names = [f.name for f in fields(_kind(condition, 0)) if f.name not in ("on", "over", "floor")]
    names += ["floor"] if getattr(condition, "floor", None) is not None else []
    steady = isinstance(condition, Dirichlet)
    return tuple(
        resolve(
            f"{name} of {label},",
            getattr(condition, name),
            domain,
            u=None if steady or name == "floor" else u,
            used=cells,
        )
        for name in names
    )


def line_names(bcs: list[Condition]) -> list[str]:
    """What a budget calls each condition: by its tags or names, or else by its place in `bcs`."""
    names: list[str] = []
    for number, condition in enumerate(bcs):
        kind, over = _kind(condition, number).__name__, getattr(condition, "over", None)
        word, where = ("on", condition.on) if over is None else ("over", over)
        name = f"{kind} bcs[{number}]"
        if isinstance(where, str | Integral | list | tuple) and where is not True:
            keys = where if isinstance(where, list | tuple) else [where]
            named = f"{kind} {word} {', '.join(map(str, keys))}"
            name = name if named in names else named
        names.append(name)
    return names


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
