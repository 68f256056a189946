"""A problem's data as UFL expressions, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fvfenicsx.dual.forest import Forest
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import at_own_points, cell_means
from fvfenicsx.expressions.structure import Expr, is_cellwise, is_zero
from fvfenicsx.mesh.domain import Domain, Selector, as_keys, quoted
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.axis import mean_circumference, revolved_screen
from fvfenicsx.model.coefficients import as_tensor
from fvfenicsx.model.conditions import Dirichlet, Side
from fvfenicsx.model.footprints import Footprint, summed
from fvfenicsx.model.leakage import ALL_LEAKAGE, Leak
from fvfenicsx.model.schedule import timed_constants
from fvfenicsx.model.screens import Screen, conductivities, places_in_cells, screen_of
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_any, global_max, global_min

COEFFICIENTS = ("diffusion", "velocity", "reaction", "source")
_OPTIONAL = (
    "body_force",
    "expansion",
    "switch",
    "storage",
    "initial",
    "content",
    "accumulation",
    "layers",
)


@dataclass(frozen=True, eq=False)
class Equation:
    """A problem's data as UFL expressions: `-div(A (grad u - g)) + div(b u) + c u = f`.

    Attributes:
        body_force: g, or `None`.
        axisymmetric: Whether every term has been multiplied by `2 pi x[0]`.
        inviscid: Whether a trace of `diffusion` stands in for none.
        advective: Whether convection is `b . grad u` instead.
        unknown: Stands for `u` in data that depends on it.
        transport: Whether a velocity was given, so that the wells' rates are those of the water.
        expansion: For a computed flow, the exact divergence of its velocity.
        densities: For the first of the `wells`, which are that flow's, their rates per volume.
        dual: If `diffusion` counts only at the vertices, the dual cells that it is constant on.
        squares: If those are squares that have been split, their `SquareCells`.
        frozen: Whether the data was evaluated at a solution that it depends on.
        switch: For a simplified problem, 1 on the cells that have the full model, and else 0.
        models: Then the four coefficients of the simple model, and the four of the full one.
        source_name: What messages call the source.
        storage, initial, content: For a run in time; the last is `None` if it is `storage * u`.
        screens: For each of the other `wells`, how its rate enters.
        layers: In 3D, if `diffusion` varies within cells, its samples on the first mesh, flattened.
            They weight the screens' sources, which so are the same on every mesh.
        leaks: The Robin conditions over regions. `reaction` and `source` include them.
        planned: If a well has a `Schedule`, the wells as given. `wells` has numbers alone.
        time, accumulation: For an instant of a run, its time, and the rate of storage per volume,
            which has been taken from the `source`.
    """

    domain: Domain
    diffusion: Expr
    velocity: Expr
    reaction: Expr
    source: Expr
    sides: tuple[Side, ...]
    advective: bool
    unknown: ufl.Coefficient
    wells: tuple[Well, ...] = ()
    transport: bool = False
    expansion: Expr = None
    densities: tuple[Expr, ...] = ()
    dual: str | None = None
    frozen: bool = False
    switch: Expr = None
    models: tuple[Expr, ...] = ()
    source_name: str = "source"
    storage: Expr = None
    initial: Expr = None
    content: Expr = None
    screens: tuple[Screen, ...] = ()
    leaks: tuple[Leak, ...] = ()
    planned: tuple[Well, ...] = ()
    time: float | None = None
    accumulation: Expr = None
    body_force: Expr = None
    axisymmetric: bool = False
    inviscid: bool = False
    layers: Expr = None
    squares: Any = None

    @property
    def convective(self) -> bool:
        return not is_zero(self.velocity)

    @cached_property
    def nonlinear(self) -> bool:
        data = [*self._in_use(), *self.coefficients.values()]
        return any(self.unknown in extract_coefficients(e) for e in data)

    @property
    def coefficients(self) -> dict[str, Expr]:
        """Those of the steady equation, by name."""
        names = (*COEFFICIENTS, "body_force")
        return {name: data for name in names if (data := getattr(self, name)) is not None}

    @property
    def held(self) -> Expr:
        """What a volume holds, in terms of `unknown`."""
        return self.storage * self.unknown if self.content is None else self.content

    def check_steady(self) -> None:
        """Refuse data that changes in time."""
        named = [(leak.line, data) for leak in self.leaks for data in leak.expressions()]
        named += self.coefficients.items()
        named += [(side.name, data) for side in self.sides for data in side.data]
        names = [name for name, data in named if timed_constants([data])]
        if names := names + [str(well) for well in self.planned if well.schedules]:
            raise InputError(
                f"{names[0]} depends on the time t, through a Schedule or `lambda x, *, t:`, but "
                "this call is steady; use evolve, or give data that does not change"
            )
        if self.inviscid and not self.convective and is_zero(self.reaction):
            raise InputError(
                "diffusion is 0, which is not positive definite; without it a steady problem "
                "needs a velocity or a reaction"
            )

    @property
    def normal_velocity(self) -> Expr:
        return ufl.dot(self.velocity, ufl.FacetNormal(self.domain.mesh))

    @property
    def divergence(self) -> Expr:
        if self.expansion is not None:
            return self.expansion
        return ufl.div(self.velocity) if self.convective else ufl.zero()

    @cached_property
    def footprints(self) -> list[Footprint]:
        """Where each well acts."""
        grid, places = self.domain.grid, []
        for density in self.densities:
            rates = grid.read(density) * grid.volumes[:, None] / (grid.dim + 1)
            cells = np.flatnonzero(rates)
            places.append(Footprint(cells, rates[cells].repeat(grid.dim + 1, 1), 0.0 * cells))
        for rates, (units, _) in zip(self.section_rates, self.sections):
            places.append(summed([unit * rate for unit, rate in zip(units, rates)]))
        return places

    @cached_property
    def sections(self) -> list[tuple[list[Footprint], np.ndarray]]:
        """What `Screen.units` gives, for each screen."""
        return [s.units(self.domain.grid, self.screen_weights(s)) for s in self.screens]

    def screen_weights(self, screen: Screen) -> np.ndarray | None:
        """The conductivity of each cell that weights a screen's source; `None` if that is even."""
        tensors = self._screen_tensors
        return None if tensors is None else conductivities(screen.bore, tensors)

    @cached_property
    def _screen_tensors(self) -> np.ndarray | None:
        if self.layers is not None:
            return cell_means(self.domain.grid, self.layers).reshape(-1, 3, 3)
        cellwise = self.screens and not self.transport
        cellwise = cellwise and (self.axisymmetric or is_cellwise(self.diffusion))
        return self._typical_diffusion() if cellwise else None

    @property
    def section_rates(self) -> list[np.ndarray]:
        """For each screen: as a solve found them, or else its rate by the sections' weights."""
        return [
            np.array(screen.rates)
            if screen.rates
            else (screen.well.rate or 0) * sizes / sizes.sum()
            for screen, (_, sizes) in zip(self.screens, self.sections)
        ]

    def _typical_diffusion(self, wells: tuple[Well, ...] = ()) -> np.ndarray | None:
        """(cell, d, d) Its means, at the initial state or u = 1; `None` if they are unfit.

        Cells at the `wells` have its value there instead.
        """
        grid, A = self.domain.grid, as_tensor(self.diffusion, self.domain.grid.dim)
        states = (
            [self.initial, ufl.as_ufl(1.0)] if self.unknown in extract_coefficients(A) else [None]
        )
        for state in states:
            data = A if state is None else ufl.replace(A, {self.unknown: state})
            with np.errstate(all="ignore"):
                means = cell_means(grid, data)
                for cells, points in (places_in_cells(well, grid) for well in wells):
                    means[cells] = at_own_points(grid, data, cells, points)
                sizes = np.minimum(np.linalg.det(means), np.einsum("kii->ki", means).min(axis=1))
            if global_min(grid.comm, sizes) > 0 and global_max(grid.comm, sizes) < np.inf:
                return (
                    means / mean_circumference(grid)[:, None, None] if self.axisymmetric else means
                )
        return None

    def with_wells(self, wells: tuple[Well, ...]) -> "Equation":
        """With other rates, heads or concentrations. The first call finds the screens."""
        own, grid = wells[len(self.densities) :], self.domain.grid
        if self.screens:
            screens = [replace(s, well=w, rates=None) for s, w in zip(self.screens, own)]
        else:
            if self.transport and (held := [well for well in own if well.head is not None]):
                raise InputError(
                    f"{held[0]} has a head, but in a problem with a velocity a well has the rate "
                    "of its water; give it a rate, or hold it at its head in the flow problem"
                )
            sampled, tensors = grid.dim == 3 and not is_cellwise(self.diffusion), None
            if own and not self.transport:
                tensors = self._typical_diffusion(own if sampled else ())
            find = revolved_screen if self.axisymmetric else screen_of
            screens = [find(well, grid, tensors) for well in own]
            if tensors is not None and sampled:
                layered = replace(self, layers=grid.cell_function(tensors.reshape(-1, 9)))
                return layered.with_screens(tuple(replace(s, even=True) for s in screens))
        return self.with_screens(tuple(screens), wells[: len(self.densities)])

    def with_screens(self, screens: tuple[Screen, ...], first: tuple[Well, ...] = ()) -> "Equation":
        """With the same screens at other rates. Its `wells` all have a rate, and no head."""
        own = [
            replace(s.well, rate=sum(s.rates or [0.0]), head=None)
            if s.well.rate is None
            else s.well
            for s in screens
        ]
        first = first or self.wells[: len(self.densities)]
        result = replace(self, wells=(*first, *own), screens=screens)
        kept = ("forest", "sections") if self.screens else ("forest",)
        vars(result).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return result

    def with_footprints(self, footprints: list[Footprint]) -> "Equation":
        """With other sources in place of the screens'."""
        result = replace(self, screens=())
        vars(result).update(forest=self.forest, footprints=footprints, sections=[])
        return result

    def exchanges(self, well: Well) -> tuple[float, float]:
        """`(s, k)` such that a unit of the well's rate is the source `s - k u`."""
        if not self.transport:
            return 1.0, 0.0
        # `b . grad u` has taken `u div(b)` out already.
        if well.rate > 0:
            return well.concentration, 1.0 if self.advective else 0.0
        return 0.0, 0.0 if self.advective else -1.0

    @cached_property
    def loss(self) -> Expr:
        """The reaction, with what the wells remove."""
        grid, rates = self.domain.grid, np.zeros(self.domain.grid.count)
        factors = [self.exchanges(well)[1] for well in self.wells]
        for factor, place in zip(factors, self.footprints):
            rates[place.cells] += factor * place.rates.sum(axis=1)
        return (
            self.reaction + grid.cell_function(rates / grid.volumes)
            if any(factors)
            else self.reaction
        )

    @cached_property
    def supply(self) -> Expr:
        """The source, with what the wells of a computed flow inject."""
        injected = [self.exchanges(well)[0] * q for well, q in zip(self.wells, self.densities)]
        return sum(injected, self.source)

    def well_sources(self) -> tuple[np.ndarray, np.ndarray]:
        """What the other wells add: (cell, corner) amounts, and each cell's oscillation."""
        amounts, spread = np.zeros(self.domain.grid.cells.shape), np.zeros(self.domain.grid.count)
        for well, place in list(zip(self.wells, self.footprints))[len(self.densities) :]:
            amounts[place.cells] += self.exchanges(well)[0] * place.rates
            spread[place.cells] += abs(self.exchanges(well)[0]) * place.spread
        return amounts, spread

    @property
    def decay(self) -> Expr:
        """`c + div(b) / 2` of the conservative form: the weight of `v^2` in the energy norm."""
        return self.loss + (-0.5 if self.advective else 0.5) * self.divergence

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

    @property
    def sealed(self) -> np.ndarray:
        """A mask of the rows of `grid.boundary` whose whole flux a condition sets."""
        return ~self.dirichlet & ~self.domain.grid.boundary.inner

    @property
    def outlets(self) -> np.ndarray:
        """A mask of the rows of `grid.boundary`, but for interior ones where nothing leaves."""
        return np.any([side.facets & (not side.inert) for side in self.sides], axis=0)

    def outlet(self, on: Selector) -> tuple[np.ndarray, np.ndarray]:
        """What an outflow selects: masks of the rows of `grid.boundary`, and of leaking cells.

        `None` is every way out. A name that only a region has is the leakage there.
        """
        domain, grid = self.domain, self.domain.grid
        rows, cells = np.zeros(len(self.dirichlet), bool), np.zeros(grid.count, bool)
        if on is None or callable(on):
            return self.outlets if on is None else domain.boundary_part(on), cells | (on is None)
        for key in as_keys(on):
            if self.leaks and key == ALL_LEAKAGE and key not in domain.names:
                cells[:] = True
            elif self.leaks and domain.names_a_region(key):
                cells |= domain.region(key)
            elif global_any(grid.comm, part := domain.boundary_part(key) & self.outlets):
                rows |= part
            else:
                raise InputError(
                    f"{quoted(key)} has only interior facets without a condition, so nothing "
                    "leaves the domain there; flow(source, target) gives what crosses them"
                )
        return rows, cells

    @cached_property
    def forest(self) -> Forest:
        """Links the nodes to the Dirichlet nodes, which are its roots."""
        grid = self.domain.grid
        return Forest(grid, grid.nodes.flag(grid.boundary.nodes[self.dirichlet]))

    def driving(self, slope: Expr) -> Expr:
        """`grad u - g`, given `grad u`."""
        return slope if self.body_force is None else slope - self.body_force

    def flux(self, u: Expr) -> Expr:
        """The total flux, `-A (grad u - g) + b u`."""
        return -self.diffusion * self.driving(ufl.grad(u)) + self.velocity * u

    def net_source(self, u: Expr) -> Expr:
        """What the divergence of the total flux must be, but for `well_sources`."""
        stretching = self.divergence * u if self.advective else 0
        return self.supply - self.loss * u + stretching

    def boundary_weight(self, side: Side) -> Expr:
        """The weight of `v^2` in the energy norm, on a side that is not Dirichlet."""
        normal = side.normal(self.normal_velocity)
        return side.transfer + side.carried(normal) - 0.5 * normal

    def on_sides(self, measure: ufl.Measure) -> list[tuple[Side, ufl.Measure]]:
        """Each side, with a boundary measure restricted to it."""
        boundary = self.domain.grid.boundary
        data = [(k, boundary.entities(side.facets).ravel()) for k, side in enumerate(self.sides)]
        return [(side, measure(k, subdomain_data=data)) for k, side in enumerate(self.sides)]

    def _in_use(self) -> list[Expr]:
        data = [entry for side in self.sides for entry in side.data]
        return [*(getattr(self, name) for name in COEFFICIENTS), *data]

    def expressions(self) -> list[Expr]:
        """All of its expressions, in the order in which `mapped` changes them."""
        optional = [e for name in _OPTIONAL if (e := getattr(self, name)) is not None]
        water = [side.water for side in self.sides if side.water is not None]
        leaks = [e for leak in self.leaks for e in leak.expressions()]
        return [*self._in_use(), *water, *leaks, *optional, *self.densities, *self.models]

    def mapped(self, change: Callable[[list[Expr]], list[Expr]], **others: Any) -> "Equation":
        """The equation with all of its expressions changed, in one call of `change`."""
        optional = [name for name in _OPTIONAL if getattr(self, name) is not None]
        new = iter(change(self.expressions()))
        others |= {name: next(new) for name in COEFFICIENTS}
        sides = others.get("sides", self.sides)
        sides = [replace(s, data=tuple(next(new) for _ in s.data)) for s in sides]
        others["sides"] = tuple(
            s if s.water is None else replace(s, water=next(new)) for s in sides
        )
        others["leaks"] = tuple(leak.taking(new) for leak in self.leaks)
        others |= {name: next(new) for name in optional}
        return replace(
            self, densities=tuple(next(new) for _ in self.densities), models=tuple(new), **others
        )

    def placed_as(self, other: "Equation") -> "Equation":
        """This new equation, given the `forest` and `footprints` of one with other data."""
        vars(self).update(forest=other.forest, footprints=other.footprints, sections=other.sections)
        return self

    def at(self, u: Expr) -> "Equation":
        """The linear equation whose data is evaluated at `u`."""
        if not self.nonlinear:
            return self
        linear = self.mapped(
            lambda data: [ufl.replace(e, {self.unknown: u}) for e in data], frozen=True
        )
        return linear.placed_as(self)

    def full_model(self) -> "Equation | None":
        """For a simplified problem, the one that it simplifies."""
        if self.switch is None:
            return None
        return replace(self, **dict(zip(COEFFICIENTS, self.models[4:])), switch=None, models=())

    def switched(self, full: np.ndarray) -> "Equation":
        """The simplified problem with the full model on a mask of the cells."""
        switch, dim, chosen = (
            self.domain.grid.cell_function(full.astype(float)),
            self.domain.grid.dim,
            {},
        )
        anywhere = global_any(self.domain.grid.comm, full)
        for name, simple, exact in zip(COEFFICIENTS, self.models, self.models[4:]):
            if simple.ufl_shape != exact.ufl_shape:
                simple, exact = as_tensor(simple, dim), as_tensor(exact, dim)
            chosen[name] = (
                ufl.conditional(switch > 0.5, exact, simple)
                if anywhere and simple is not exact
                else simple
            )
        return replace(self, **chosen, switch=switch)

    def moved(self, domain: Domain, nesting: Nesting) -> "Equation":
        """The same equation on a nested mesh."""
        assert not self.dual, "finer dual cells do not nest in these"
        unknown = ufl.Coefficient(domain.grid.space)
        return self.mapped(
            lambda data: nesting.expressions(data, {self.unknown: unknown}),
            domain=domain,
            unknown=unknown,
            sides=[replace(s, facets=nesting.boundary_values(s.facets)) for s in self.sides],
        )
