"""Functions inside the bores, each of which changes the head of one section alone."""

import numpy as np

from fvfenicsx.estimators.wells.heads import evenness
from fvfenicsx.estimators.wells.regular import Regular
from fvfenicsx.model.footprints import Bore, Footprint
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.schemes.wells.surroundings import extents

# The least mean of `(1 - r^2) * tent` under a source of evenness f is `f^2` times this, in 3D.
_LEAST_MEAN = 1 / 4.5


class Bumps:
    """For each section of some screens, `(1 - r^2) * tent`, scaled to a head of 1. Collective.

    Attributes:
        units: The sections' footprints.
        reasons: Why the bumps are not admissible.
    """

    def __init__(self, regular: Regular, screens: list[int]) -> None:
        detail, self._grid = regular.detail, regular.detail.grid
        self._detail, self.units, reasons = detail, [], []
        energies, squares = [], []
        for k in screens:
            screen, even = detail.screens[k], evenness(regular, k)
            least = even**2 * _LEAST_MEAN if self._grid.dim == 3 else even / 2
            for section, unit, mean in zip(screen.sections, detail.equation.sections[k][0], least):
                energy, touched = _bump_energy(regular, section, unit)
                self.units.append(unit)
                energies.append(energy / mean**2)
                squares.append(np.prod(_squares(section)) / mean**2)
                if touched:
                    reasons.append(f"the bore of {screen.well} meets a Dirichlet condition")
            for other in screens[: screens.index(k)]:
                if _overlap(regular, k, other):
                    theirs = detail.screens[other].well
                    reasons.append(f"the bore of {screen.well} meets that of {theirs}")
        self._energies, self._squares = np.array(energies), np.array(squares)
        self.reasons = list(dict.fromkeys(reasons))

    def heights(self, defects: dict[int, np.ndarray], lifting: Lifting) -> np.ndarray:
        """Bounds on those that mend the heads of a function plus its `lifting`.

        Args:
            defects: For each screen, the (2, section) ranges of its heads less the given one.
        """
        grid, found = self._grid, []
        for k, ranges in defects.items():
            if self._detail.screens[k].well.head is None:
                sizes = self._detail.equation.sections[k][1]
                ranges = ranges - np.average(ranges.mean(axis=0), weights=sizes)
            found += list(np.abs(ranges).max(axis=0))
        norms = lifting.sizes.norms
        lifted = [global_sum(grid.comm, u.density_norms(grid) * norms[u.cells]) for u in self.units]
        return np.add(found, lifted)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each section, the largest of some cells' values that are not negative."""
        return np.array([global_max(self._grid.comm, values[unit.cells]) for unit in self.units])

    def energies(self, heights: np.ndarray) -> np.ndarray:
        """Indicators whose norm bounds the energy of their sum."""
        squares = np.zeros(self._grid.count)
        for unit, square in zip(self.units, heights**2 * self._energies):
            squares[unit.cells] += square * unit.rates.sum(axis=1)
        return np.sqrt(squares)

    def stored(self, heights: np.ndarray, storage: np.ndarray) -> float:
        """A bound on the S-norm of their sum, given each cell's largest storage."""
        return float(np.sqrt((heights**2 * self._squares * self.largest(storage)).sum()))


def _bump_energy(regular: Regular, section: Bore, unit: Footprint) -> tuple[float, bool]:
    """That of `(1 - r^2) * tent` in a section, and whether it meets a Dirichlet facet."""
    medium, grid, radius = regular.medium, regular.detail.grid, section.radius or 0.0
    most = medium.tensors[unit.cells] * medium.stiffest[unit.cells, None, None]
    across = global_max(grid.comm, np.linalg.eigvalsh(section.frame.T @ most @ section.frame))
    along = global_max(grid.comm, section.axis @ most @ section.axis)
    disc, height = _squares(section)
    gradient = np.sqrt(across * 2 * np.pi * height) + np.sqrt(along * disc * 4 / section.length)
    outer = extents(section, grid, grid.boundary.cells, grid.boundary.sides)
    met = outer.meeting(radius, 0, section.length, 0)
    widest = 2 * radius * np.linalg.norm(section.frame, 2)  # so a plane cuts at most this area
    cut = widest * np.hypot(widest, section.length) if grid.dim == 3 else widest
    robin = global_sum(grid.comm, (medium.transfer * np.minimum(grid.boundary.areas, cut))[met])
    energy = gradient**2 + global_max(grid.comm, medium.decay[unit.cells]) * disc * height + robin
    return energy, global_any(grid.comm, met & regular.equation.dirichlet)


def _squares(section: Bore) -> tuple[float, float]:
    """The integrals of the squares of `1 - r^2` and of the tent."""
    height = section.length / 3 if len(section.axis) == 3 else 1.0
    return np.pi * (section.radius or 0.0) ** 2 / 3, height


def _overlap(regular: Regular, k: int, other: int) -> bool:
    own, theirs = (regular.detail.screens[n].bore for n in (k, other))
    points = regular.detail.axis_points(k).reshape(-1, len(own.axis))
    widths = sum((bore.radius or 0) * np.linalg.norm(bore.frame, 2) for bore in (own, theirs))
    gap = np.linalg.norm(points - theirs.nearest(points), axis=1).min()
    return bool(gap < widths + (len(points) > 1) * own.length / len(points) * len(regular.rates[k]))
