"""What a thin well's potential leaves over, and the reach at which that is worth it.

That is the thin source, less the wide one, less `B(H psi, v)`. It vanishes for a screen through
flat layers without a reaction, and for any well as the reach shrinks to its radius.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.model.values import invert
from fvfenicsx.parallel import global_any, global_max, global_min, global_norm, global_sum
from fvfenicsx.schemes.wells.patch import ROUND_OFF, Patch
from fvfenicsx.schemes.wells.potential import Potential, Ramps
from fvfenicsx.schemes.wells.surroundings import Extents

# Over the energy of a unit of log r: the bound for a wide source, for each cell across its radius.
_UNRESOLVED = 0.2
# Of a cell: a source that is narrower changes no value at the vertices, and so spoils the head.
_NARROWEST = 0.4
_SMALL_STEP = 0.01  # of the largest strength: such a ramp is not worth a sharper bound


@dataclass(frozen=True)
class Medium:
    """The operator on each cell, as bounds or as samples.

    Attributes:
        tensors, softest, stiffest: `softest * tensors <= A <= stiffest * tensors`.
        decay, transfer: The largest reaction; and for each boundary row the largest Robin's h.
    """

    tensors: np.ndarray
    softest: np.ndarray
    stiffest: np.ndarray
    decay: np.ndarray
    transfer: np.ndarray


@dataclass(frozen=True)
class Leftover:
    """A functional of v that is at most `size |||v||| + (slack, |v|)`.

    Attributes:
        slack: An amount for each cell.
        ramps: The part of `size` that sees v only in the zones of the ramps.
    """

    size: float
    slack: np.ndarray
    ramps: float


class Leftovers:
    """For a patch in a medium. Every call is collective."""

    def __init__(self, patch: Patch, medium: Medium) -> None:
        self._patch, self._medium, self._grid = patch, medium, patch.grid

    def best_reach(self, strengths: np.ndarray, most: float = np.inf) -> float:
        """The one that should leave the least bound, while psi stays off Dirichlet facets."""
        patch, comm = self._patch, self._grid.comm
        strengths = strengths if strengths.any() else np.ones(len(strengths))
        unit = np.sqrt(2 * np.pi * patch.transmissivities @ strengths**2)
        reach, best, least = min(patch.most, most), patch.radius, np.inf
        while True:
            reach, cost = max(reach, patch.radius), 0.0
            if reach > patch.radius:
                hit = patch.walls.meeting(reach, *patch.ends(reach), -patch.noise)
                if (clear := global_min(comm, patch.walls.nearest[hit])) < reach:
                    reach = max(clear, reach / 2)
                    continue
                left = self.leftover(strengths, reach)
                cost = left.size + self._cost(left.slack)
            unresolved = unit * _UNRESOLVED * patch.cell_size / reach
            if cost + unresolved < least:
                best, least = reach, cost + unresolved
            if unresolved >= least or reach < max(
                2 * _NARROWEST * patch.cell_size, patch.radius * 1.001
            ):
                return float(best)
            reach /= 2

    def leftover(self, strengths: np.ndarray, reach: float) -> Leftover:
        patch, grid, (psi, joins) = self._patch, self._grid, self._patch.shape(reach)
        inside, (traces, slack) = 0.0, np.zeros((2, grid.count))
        for k, ends in enumerate(itertools.pairwise(patch.breaks)):
            near = patch.cells[patch.cells.meeting(reach, *ends, patch.noise)]
            inside += strengths[k] ** 2 * global_sum(grid.comm, self._in_cells(k, near, psi))
            facets, drops = patch.jumps[k]
            rows = facets.meeting(reach, *ends, patch.noise)
            amounts, norms = abs(strengths[k]) * drops[rows] * self._on_facets(facets[rows], psi)
            np.add.at(slack, facets.cells[rows], amounts)
            np.add.at(traces, facets.cells[rows], norms * self._trace_constants(facets[rows]))
        reaction, amounts = self._reaction(psi, strengths)
        ramps = self._ramps(psi, joins, strengths)
        size = np.sqrt(inside) + global_norm(grid.comm, traces) + ramps + reaction
        return Leftover(size + np.abs(strengths).max() * self.robin(psi), slack + amounts, ramps)

    def _cost(self, slack: np.ndarray) -> float:
        """About what some slack adds to a bound."""
        return global_sum(self._grid.comm, slack) / np.sqrt(self._patch.transmissivities.sum())

    def _in_cells(self, k: int, near: Extents, psi: Potential) -> np.ndarray:
        """The squared norm of `A grad psi` less the flux, in the metric of the inverse of A."""
        cells, frame = near.cells, self._patch.screen.bore.frame
        tensors, softest, stiffest = (
            a[cells] for a in (self._medium.tensors, self._medium.softest, self._medium.stiffest)
        )
        own = tensors @ frame
        misfit = own - self._patch.weights[k][cells, None, None] * self._patch.across
        misfit[np.abs(misfit) <= ROUND_OFF * np.abs(own).max(axis=(1, 2), keepdims=True)] = 0
        size = np.sqrt(np.einsum("kdi,kde,kei->k", misfit, invert(tensors), misfit) / softest)
        swing = np.maximum(*(np.abs(1 - end) / np.sqrt(end) for end in (softest, stiffest)))
        size += swing * np.sqrt(np.einsum("di,kdi->k", frame, own))
        height = np.ptp(self._patch.breaks[k : k + 2])
        height = np.minimum(near.last - near.first, height) if self._grid.dim == 3 else height
        rings = height * (psi.energy_within(near.farthest) - psi.energy_within(near.nearest))
        plain = self._grid.volumes[cells] * psi.steepest(near.nearest) ** 2
        return size**2 * np.clip(rings, 0, plain)

    def _normals(self, facets: Extents) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit normals, the areas, and the most area over a unit across the axis."""
        slopes = self._grid.gradients[facets.cells, facets.sides]
        normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        shadows = 1 / np.maximum(np.abs(normals @ self._patch.screen.bore.axis), 1e-100)
        return normals, self._grid.areas[facets.cells, facets.sides], shadows

    def _on_facets(self, facets: Extents, psi: Potential) -> np.ndarray:
        """(2, facet) The L1 and the L2 norm of `W grad psi . n`. On a radial plane it is 0."""
        grid, bore = self._grid, self._patch.screen.bore
        normals, areas, shadows = self._normals(facets)
        corners = np.take_along_axis(
            grid.cells[facets.cells], simplex.facets(grid.dim)[facets.sides], 1
        )
        tilts = normals @ self._patch.across
        offsets = np.abs(np.einsum("kad,kd->ka", bore.place(grid.x[corners])[0], tilts)).max(axis=1)
        offsets[offsets <= 8e-16 * np.abs(grid.bounds).max()] = 0
        tilt, nearest = np.linalg.norm(tilts, axis=1), facets.nearest
        peak = psi.steepest(nearest) * np.minimum(
            tilt, offsets / np.maximum(nearest, self._patch.radius)
        )
        first, second = (
            np.maximum(within(facets.farthest) - within(nearest), 0) * shadows * tilt**power
            for power, within in ((1, psi.slope_within), (2, psi.energy_within))
        )
        if grid.dim == 2:  # along a line, the integrals are at most those through the centre
            first, second = tilt * 2 * psi(0.0), tilt**2 * 4 / self._patch.radius
            first, second = (a * np.linalg.norm(self._patch.across, 2) for a in (first, second))
        return np.array(
            [np.minimum(areas * peak, first), np.sqrt(np.minimum(areas * peak**2, second))]
        )

    def _poincare(self, cells: np.ndarray) -> np.ndarray:
        edges = self._grid.edge_vectors(cells)
        sizes = np.einsum("ked,ked->ke", edges @ invert(self._medium.tensors[cells]), edges).max(
            axis=1
        )
        return np.sqrt(sizes / self._medium.softest[cells]) / np.pi

    def _trace_constants(self, facets: Extents) -> np.ndarray:
        """Those of `reconstruction.boundary.trace_constants`, for any facets."""
        grid, cells = self._grid, facets.cells
        factor = grid.areas[cells, facets.sides] / grid.volumes[cells] * (1 + 2 * np.pi / grid.dim)
        return np.sqrt(factor) * self._poincare(cells)

    def mean_errors(self, psi: Potential) -> np.ndarray:
        """For each section, how far the mean of psi under its source may be from that over a disc.

        `psi - mean` is the divergence of a radial field that is at most `radius^2 |psi'| / 8`.
        """
        errors = []
        for (facets, drops), ends in zip(self._patch.jumps, itertools.pairwise(self._patch.breaks)):
            rows = facets.meeting(self._patch.radius, *ends, self._patch.noise)
            within = replace(
                facets[rows], farthest=np.minimum(facets.farthest[rows], self._patch.radius)
            )
            errors.append(
                global_sum(self._grid.comm, drops[rows] * self._on_facets(within, psi)[0])
            )
        return np.array(errors) / (8 * np.pi * self._patch.transmissivities)

    def _ramps(self, psi: Potential, joins: Ramps, strengths: np.ndarray) -> float:
        """The energy of what the ramps add to the sections' own strengths."""
        patch, comm, total = self._patch, self._grid.comm, 0.0
        for (start, end), step in zip(joins.zones, np.diff(np.pad(strengths, 1))):
            near, length = (
                patch.cells[patch.cells.meeting(psi.reach, start, end, patch.noise)],
                end - start,
            )
            weights = self.ramp_weights(near.cells)
            across, along, decay = (global_max(comm, weight) for weight in weights)
            square = (
                across * psi.energy + decay * psi.square
            ) * length / 3 + along * psi.square / length
            mixed = patch.jumps[0][0].meeting(psi.reach, start, end, patch.noise)
            if abs(step) > _SMALL_STEP * np.abs(strengths).max() and global_any(comm, mixed):
                square = min(square, self._by_rings(psi, near, weights, start, end))
            total += step**2 * square
        return float(np.sqrt(total))

    def ramp_weights(self, cells: np.ndarray) -> np.ndarray:
        """(3, cell) Bounds on the energy's weights: slopes across and along the axis, and v."""
        medium, bore = self._medium, self._patch.screen.bore
        most = medium.tensors[cells] * medium.stiffest[cells, None, None]
        across = np.linalg.eigvalsh(bore.frame.T @ most @ bore.frame)[:, -1]
        along, mixed = (
            bore.axis @ most @ bore.axis,
            np.linalg.norm(bore.axis @ most @ bore.frame, axis=1),
        )
        coupling = 1 + mixed / np.maximum(np.sqrt(across * along), 1e-300)
        return np.array([across * coupling, along * coupling, medium.decay[cells]])

    def _by_rings(
        self, psi: Potential, near: Extents, weights: np.ndarray, start: float, end: float
    ) -> float:
        """A ramp's squared energy, from each cell's volume in rings. A slope leaves thin wedges."""
        grid, zone = self._grid, self._patch.screen.bore.part(start, end)
        radii = [psi.reach]
        while radii[-1] > psi.radius:
            radii.append(radii[-1] / 2)
        sums = np.zeros((len(radii) + 1, 3))
        for row, radius in zip(sums, radii):
            some = near.nearest < radius
            cells = near.cells[some]
            row[:] = weights[:, some] @ (
                replace(zone, radius=radius).filled(grid, cells) * grid.volumes[cells]
            )
        rings, inner = (
            np.maximum(-np.diff(grid.comm.allreduce(sums), axis=0), 0),
            np.array([*radii[1:], 0]),
        )
        peaks = np.column_stack([psi.steepest(inner), psi(inner) / (end - start), psi(inner)])
        return float((rings * peaks**2).sum())

    def _reaction(self, psi: Potential, strengths: np.ndarray) -> tuple[float, np.ndarray]:
        """`(c H psi, v)` by the reaction's own norm; or, if that is worse, as a small source."""
        patch, grid = self._patch, self._grid
        square, (oscillations, amounts) = 0.0, np.zeros((2, grid.count))
        for strength, (start, end) in zip(np.abs(strengths), itertools.pairwise(patch.breaks)):
            near = patch.cells[patch.cells.meeting(psi.reach, start, end, patch.noise)]
            decay, volumes = self._medium.decay[near.cells], grid.volumes[near.cells]
            if not (most := global_max(grid.comm, decay)):
                continue
            square += strength**2 * most * psi.square * (end - start)
            peaks = psi(near.nearest)
            first = np.minimum(volumes * peaks, (end - start) * np.pi * psi.reach**2 / 4)
            second = np.sqrt(np.minimum(volumes * peaks**2, (end - start) * psi.square))
            amounts[near.cells] += strength * decay * first
            oscillations[near.cells] += strength * decay * second * self._poincare(near.cells)
        size = global_norm(grid.comm, oscillations)
        if size + self._cost(amounts) < np.sqrt(square):
            return size, amounts
        return float(np.sqrt(square)), 0 * amounts

    def robin(self, psi: Potential) -> float:
        """The norm of psi under Robin's h."""
        patch, transfer = self._patch, self._medium.transfer
        rows = patch.outer.meeting(psi.reach, *patch.ends(psi.reach), -patch.noise) & (transfer > 0)
        _, areas, shadows = self._normals(patch.outer[rows])
        norms = np.minimum(areas * psi(patch.outer.nearest[rows]) ** 2, shadows * psi.square)
        return float(np.sqrt(global_sum(self._grid.comm, transfer[rows] * norms)))
