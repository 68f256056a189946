"""What a mesh cannot show of thin wells, and the heads of their screens.

Let y be the scheme's answer to the thin sources less the wide ones, whose exact answer is `H psi`.
Then `u_h - y` is regular, and `u_h - y + H psi` is as accurate as if the wells were wide.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from fvfenicsx.expressions.sampling import cell_means, on_boundary
from fvfenicsx.expressions.structure import is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.points import Probe
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Footprint, round_bore, summed
from fvfenicsx.model.screens import WALL, Screen, conductivities
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.schemes.wells.leftovers import Leftovers, Medium
from fvfenicsx.schemes.wells.patch import Patch
from fvfenicsx.schemes.wells.potential import Potential, Ramps
from fvfenicsx.schemes.wells.responses import scheme_responses
from fvfenicsx.schemes.wells.surroundings import Extents

SAMPLES = 128  # along a section, for its head
_CELLS_IN_TIME = 4  # the most that psi reaches in a run: it holds only where storage has no say
# On finer cells it keeps this many radii, for a regular part that is smooth across the bore; but
# only this share of how far the cone spreads in the run.
_RADII, _SPREAD = 32, 0.01
_ON_THE_WALL = 1 + 1e-6  # of the radius, within which a point is in the bore


@dataclass(frozen=True)
class Known:
    """A thin well's potential, with each section's wide source for a unit rate."""

    patch: Patch
    psi: Potential
    ramps: Ramps
    wide: list[Footprint]

    def strengths(self, rates: np.ndarray) -> np.ndarray:
        return rates / (2 * np.pi * self.patch.transmissivities)

    def at(self, rates: np.ndarray, points: np.ndarray) -> np.ndarray:
        across, along = self.patch.screen.bore.place(points)
        return self.ramps(self.strengths(rates), along) * self.psi(np.linalg.norm(across, axis=-1))

    def norm(self, rates: np.ndarray, near: Extents, weights: np.ndarray) -> float:
        """A bound on a norm of `H psi` over some cells. This is collective.

        Args:
            weights: (3, cell) Of its squared slopes across and along the axis, and of its square.
        """
        psi, total = self.psi, 0.0
        knots = np.unique([*self.patch.breaks, *self.ramps.zones.ravel()])
        values = self.ramps(self.strengths(rates), knots)
        for start, end, first, last in zip(knots, knots[1:], values, values[1:]):
            met = near.meeting(psi.reach, start, end, self.patch.noise)
            across, along, decay = (global_max(self.patch.grid.comm, w[met]) for w in weights)
            square = (first**2 + first * last + last**2) / 3 * (end - start)
            total += square * (across * psi.energy + decay * psi.square)
            total += along * psi.square * (last - first) ** 2 / (end - start)
        return float(np.sqrt(total))


class Detail:
    """For a linear equation and a scheme, at any rates. Nothing is computed before it is needed.

    Methods take the sections' `rates` of every screen, and are collective. Without a scheme
    there are no potentials. In a run, `until` is its length.
    """

    def __init__(self, equation: Equation, scheme: Any, *, until: float = 0.0) -> None:
        self.equation, self._scheme, self._until = equation, scheme, until
        self.grid, self.screens = equation.domain.grid, equation.screens
        self._fixed_response: tuple[bytes, Any] | None = None

    def on(self, equation: Equation) -> "Detail":
        """This one, unless the equation has moved to another mesh, or to copies of its data."""
        same = equation.domain.grid is self.grid
        same = same and (bool(self._until) or equation.diffusion is self.equation.diffusion)
        return self if same else Detail(equation, self._scheme, until=self._until)

    @cached_property
    def medium(self) -> Medium:
        """By samples."""
        equation, grid = self.equation, self.grid
        transfer, ones = np.zeros(len(grid.boundary.cells)), np.ones(grid.count)
        for side in equation.open_sides:
            if not is_zero(side.transfer):
                centre = simplex.centre(grid.dim - 1)
                transfer[side.facets] = on_boundary(grid, side.transfer, centre, side.facets)[:, 0]
        decay = np.maximum(cell_means(grid, equation.loss), 0)
        return Medium(mean_diffusion(equation), ones, ones, decay, np.maximum(transfer, 0))

    @cached_property
    def known(self) -> dict[int, Known]:
        """By the number of each screen that has a potential."""
        thin, found = (
            [k for k, screen in enumerate(self.screens) if screen.thin and self._scheme],
            {},
        )
        most = self.grid.extent / (3 + np.sqrt(len(thin)))  # so that all reach few cells in sum
        for k in thin:
            screen, patch = self.screens[k], self._patch(k, most)
            if (reach := screen.reach or self.best_reach(patch, screen.rates)) > patch.radius:
                found[k] = Known(patch, *patch.shape(reach), patch.wide_units(reach))
        return found

    def _patch(self, k: int, most: float) -> Patch:
        tensors, transfer = self.medium.tensors, self.medium.transfer
        return Patch(self.equation, self.screens[k], tensors, transfer, most)

    def best_reach(self, patch: Patch, rates: Any) -> float:
        """For the rates of a screen's sections; without them, for rates by transmissivity."""
        sizes = patch.transmissivities
        most = np.inf
        if self._until:
            spread = np.sqrt(
                self._until / slowness(self.equation, self.screens.index(patch.screen))
            )
            most = max(
                _CELLS_IN_TIME * patch.cell_size, min(_RADII * patch.radius, _SPREAD * spread)
            )
        return Leftovers(patch, self.medium).best_reach(np.array(rates or sizes) / sizes, most)

    def _surplus(self, k: int, section: int) -> Footprint:
        """A section's thin source less its wide one."""
        return summed([self.equation.sections[k][0][section], self.known[k].wide[section] * -1])

    def _responses(self, terms: list[list[tuple[int, int, float]]]) -> list[np.ndarray]:
        """y for each of some sums of (screen, section, rate)."""
        loads = [summed([self._surplus(k, j) * rate for k, j, rate in term]) for term in terms]
        # The integral of `a H psi`, which sets the level of y where nothing else does.
        moments = [
            sum(
                rate * (self.known[k].psi.reach ** 2 - self.known[k].psi.radius ** 2) / 8
                for k, _, rate in term
            )
            for term in terms
        ]
        return scheme_responses(self.equation, self._scheme, self.medium.tensors, loads, moments)

    @cached_property
    def _coupled_responses(self) -> dict[tuple[int, int], np.ndarray]:
        coupled = [k for k in self.known if self.screens[k].coupled]
        keys = [(k, j) for k in coupled for j in range(len(self.screens[k].sections))]
        return dict(zip(keys, self._responses([[(*key, 1.0)] for key in keys]))) if keys else {}

    def regular(self, u: fem.Function, rates: list[np.ndarray]) -> fem.Function:
        """`u - y`."""
        given = [(k, 0, rates[k][0]) for k in self.known if not self.screens[k].coupled]
        key = np.array(given).tobytes()
        if self._fixed_response is None or self._fixed_response[0] != key:
            self._fixed_response = key, self._responses([given])[0] if given else 0.0
        result = fem.Function(u.function_space, name="u")
        result.x.array[:] = u.x.array - self._fixed_response[1]
        for (k, j), response in self._coupled_responses.items():
            result.x.array[:] -= rates[k][j] * response
        return result

    def potential(self, rates: list[np.ndarray], points: np.ndarray, but: int = -1) -> np.ndarray:
        """The sum of `H psi` at points, without that of one screen."""
        others = (known.at(rates[k], points) for k, known in self.known.items() if k != but)
        return sum(others, np.zeros(points.shape[:-1]))

    def axis_points(self, k: int) -> np.ndarray:
        """(section, point, d) Evenly spaced on a screen's axis."""
        screen, count = self.screens[k], SAMPLES if self.grid.dim == 3 else 1
        shares = (np.arange(count) + 0.5) / count
        along = [start + shares * (end - start) for start, end in itertools.pairwise(screen.breaks)]
        return screen.bore.ends[0] + np.array(along)[..., None] * screen.bore.axis

    @cached_property
    def _probes(self) -> dict[int, Probe]:
        return {}

    def on_axis(self, k: int, function: fem.Function) -> np.ndarray:
        """(section, point) At the `axis_points`."""
        points = self.axis_points(k)
        if k not in self._probes:
            self._probes[k] = Probe(self.grid, points.reshape(-1, self.grid.dim))
        return self._probes[k](function).reshape(points.shape[:2])

    def heads(self, k: int, regular: fem.Function, rates: list[np.ndarray]) -> np.ndarray:
        """The means of u on the sections of a screen."""
        known, grid = self.known.get(k), self.grid
        result = self.potential(rates, self.axis_points(k), but=k).mean(axis=1)
        if known:
            result += known.psi.mean * known.ramps.means(known.strengths(rates[k]))
        if self._is_unresolved(k):
            return result + self.on_axis(k, regular).mean(axis=1)
        for j, unit in enumerate(self.equation.sections[k][0]):
            linear = project(cells_of(grid, unit.cells), regular, 1).at(np.eye(grid.dim + 1))
            result[j] += global_sum(grid.comm, unit.rates * linear)
        return result

    def _is_unresolved(self, k: int) -> bool:
        """Whether a screen's axis stands for its bore."""
        known = self.known.get(k)
        return known is not None and known.patch.cell_size > 2 * known.psi.radius

    @cached_property
    def gravities(self) -> list[np.ndarray]:
        """For each screen, the slope of u in its bore: the body force's mean along the axis."""
        grid, force, found = self.grid, self.equation.body_force, []
        means = None if force is None else cell_means(grid, force)
        for k, screen in enumerate(self.screens):
            axis, slope = screen.bore.axis, 0.0
            if means is not None and axis.any():
                samples = self.on_axis(k, grid.cell_function(means @ axis)).mean(axis=1)
                slope = float(np.average(samples, weights=np.diff(screen.breaks)))
            found.append(slope * axis)
        return found

    def hydrostatic(self, k: int, points: np.ndarray) -> np.ndarray:
        """u in a screen's bore, less that at its middle."""
        return (points - self.screens[k].bore.ends.mean(axis=0)) @ self.gravities[k]

    def statics(self, k: int) -> np.ndarray:
        """What `heads` gives for the `hydrostatic` function."""
        grid = self.grid
        if self._is_unresolved(k) or not self.gravities[k].any():
            return self.hydrostatic(k, self.axis_points(k)).mean(axis=1)
        return np.array(
            [
                global_sum(grid.comm, u.rates * self.hydrostatic(k, grid.x[grid.cells[u.cells]]))
                for u in self.equation.sections[k][0]
            ]
        )

    def at(self, probe: Probe, u: fem.Function, rates: list[np.ndarray]) -> np.ndarray:
        """At a probe's points. One in the bore of a thin well has the well's head."""
        regular, points = self.regular(u, rates), probe.points
        values = probe(regular) + self.potential(rates, points)
        for k, screen in enumerate(self.screens):
            if not screen.thin:
                continue
            outside = ~in_bore(screen, points)
            if (inside := ~outside & probe.inside).any():
                values[inside] = self.head(k, regular, rates)
            if outside.any():
                values[outside] += self._beside_the_wall(k, rates[k], points[outside])
        return values

    def _beside_the_wall(self, k: int, rates: np.ndarray, points: np.ndarray) -> np.ndarray | float:
        """The disc of the source is wider than the bore. Between them, the logarithm goes on."""
        bore = self.screens[k].bore
        assert bore.radius is not None
        across, along = bore.place(points)
        shares = np.clip(np.linalg.norm(across, axis=1) / bore.radius, WALL, 1)
        if (shares == 1).all():
            return 0.0
        patch = self._patch(k, 2 * bore.radius)
        known = Known(patch, *patch.shape(patch.radius), [])
        on_screen = np.abs(along - bore.length / 2) <= _ON_THE_WALL * bore.length / 2
        missing = -np.log(shares) - (1 - shares**2) / 2
        return on_screen * missing * known.ramps(known.strengths(rates), along)

    def head(self, k: int, regular: fem.Function, rates: list[np.ndarray]) -> float:
        """A screen's one head."""
        heads = self.heads(k, regular, rates) - self.statics(k)
        return float(np.average(heads, weights=self.equation.sections[k][1]))


def in_bore(screen: Screen, points: np.ndarray) -> np.ndarray:
    """A mask of the (n, d) points that lie in a well's bore, or on its wall."""
    bore = round_bore(screen.well, points.shape[1])
    (across, along), noise = bore.place(points), 4e-16 * np.abs(bore.ends).max()
    within = np.linalg.norm(across, axis=1) <= _ON_THE_WALL * (bore.radius or 0) + noise
    return within & (np.abs(along - bore.length / 2) <= _ON_THE_WALL * bore.length / 2)


def slowness(equation: Equation, k: int) -> float:
    """The storage over the conductivity around a screen, which is positive. This is collective."""
    grid, bore = equation.domain.grid, equation.screens[k].bore
    cells = np.concatenate([unit.cells for unit in equation.sections[k][0]])
    values = cell_means(grid, equation.storage), conductivities(bore, mean_diffusion(equation))
    stored, conducted = (global_sum(grid.comm, own[cells]) for own in values)
    return max(stored / conducted, np.finfo(float).tiny ** 0.5)
