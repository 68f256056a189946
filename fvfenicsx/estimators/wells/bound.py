"""The energy bound for the solution with its wells' detail; `docs/wells.md` has the proof."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fvfenicsx.estimators.bound import Bound
from fvfenicsx.estimators.comparison import distance
from fvfenicsx.estimators.wells.heads import evenness, head_ranges
from fvfenicsx.estimators.wells.regular import Regular, regular_part
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.footprints import Bore, Footprint
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_any, global_max, global_norm, global_sum
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.wells.surroundings import extents

# The least mean of `(1 - r^2) * tent` under a source of evenness f is `f^2` times this, in 3D.
_LEAST_MEAN = 1 / 4.5


def bound_with_wells(solution: Solution, bound_of: Callable[[Solution], Bound]) -> Bound:
    """Given how to bound a solution whose wells are plain sources."""
    regular, grid = regular_part(solution), solution.problem.domain.grid
    problem, added = as_problem(regular.equation), {}
    if isinstance(solution, CellSolution):
        smooth = Galerkin(degree=2).solve(problem, None, None)
        squares, errors = distance(regular.equation, smooth.u - regular.u, 2)
        added["distance"] = np.sqrt(np.abs(squares) + errors)
    else:
        smooth = as_solution(problem, regular.u) if regular.leftovers else solution
    found = bound_of(smooth)
    defects = {
        k: head_ranges(regular, smooth.u, k) - (screen.well.head or 0)
        for k, screen in enumerate(regular.detail.screens)
        if screen.coupled
    }
    lifted, reasons = lifted_heads(regular, defects, found.lifting)
    added["wells"] = joined(grid, lifted, leftover_indicators(regular))
    indicators = found.indicators
    for part in added.values():
        indicators = joined(grid, indicators, part)
    coupled = any(screen.coupled for screen in regular.detail.screens)
    lower = None
    if found.lower is not None and not coupled and "distance" not in added:
        lower = max(found.lower - global_norm(grid.comm, added["wells"]), 0.0)
    verdict = replace(found.verdict, reasons=[*found.verdict.reasons, *reasons])
    return replace(
        found, indicators=indicators, parts=found.parts | added, verdict=verdict, lower=lower
    )


def joined(grid: Grid, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Indicators whose norm is the sum of two norms."""
    one, two = (global_norm(grid.comm, part) for part in (first, second))
    return np.sqrt((one + two) * (first**2 / (one or 1) + second**2 / (two or 1)))


def leftover_indicators(regular: Regular) -> np.ndarray:
    """Their norm is the sum of the leftovers' sizes. Finer cells in a reach let it shrink."""
    grid = regular.detail.grid
    result = np.zeros(grid.count)
    for k, left in regular.leftovers.items():
        wide, places = regular.equation.footprints[k], np.zeros(grid.count)
        places[wide.cells] = np.sqrt(np.abs(wide.rates).sum(axis=1))
        result = joined(grid, result, places * left.size / (global_norm(grid.comm, places) or 1))
    return result


def lifted_heads(
    regular: Regular, defects: dict[int, np.ndarray], lifting: Lifting
) -> tuple[np.ndarray, list[str]]:
    """For each cell, its share of the energy of a function that mends the screens' heads.

    Args:
        defects: For each coupled screen, the (2, section) ranges of its heads less the given one.
    """
    detail, grid = regular.detail, regular.detail.grid
    squares, reasons = np.zeros(grid.count), []
    coupled = list(defects)
    for k in coupled:
        screen, (units, sizes) = detail.screens[k], detail.equation.sections[k]
        ranges, target = defects[k], 0.0
        if screen.well.head is None:
            target = np.average(ranges.mean(axis=0), weights=sizes)
        even = evenness(regular, k)
        least = even**2 * _LEAST_MEAN if grid.dim == 3 else even / 2
        for section, unit, ends, mean in zip(screen.sections, units, ranges.T, least):
            density = unit.density_norms(grid)
            defect = np.abs(ends - target).max()
            defect += global_sum(grid.comm, density * lifting.sizes.norms[unit.cells])
            energy, touched = _bump_energy(regular, section, unit)
            squares[unit.cells] += (defect / mean) ** 2 * energy * unit.rates.sum(axis=1)
            if touched:
                reasons.append(f"the bore of {screen.well} meets a Dirichlet condition")
        for other in coupled[: coupled.index(k)]:
            if _overlap(regular, k, other):
                reasons.append(
                    f"the bore of {screen.well} meets that of {detail.screens[other].well}"
                )
    return np.sqrt(squares), list(dict.fromkeys(reasons))


def _bump_energy(regular: Regular, section: Bore, unit: Footprint) -> tuple[float, bool]:
    """That of `(1 - r^2) * tent` in a section, and whether it meets a Dirichlet facet."""
    medium, grid, radius = regular.medium, regular.detail.grid, section.radius or 0.0
    most = medium.tensors[unit.cells] * medium.stiffest[unit.cells, None, None]
    across = global_max(grid.comm, np.linalg.eigvalsh(section.frame.T @ most @ section.frame))
    along = global_max(grid.comm, section.axis @ most @ section.axis)
    disc, height = np.pi * radius**2 / 3, section.length / 3 if grid.dim == 3 else 1.0
    gradient = np.sqrt(across * 2 * np.pi * height) + np.sqrt(along * disc * 4 / section.length)
    outer = extents(section, grid, grid.boundary.cells, grid.boundary.sides)
    met = outer.meeting(radius, 0, section.length, 0)
    widest = 2 * radius * np.linalg.norm(section.frame, 2)  # so a plane cuts at most this area
    cut = widest * np.hypot(widest, section.length) if grid.dim == 3 else widest
    robin = global_sum(grid.comm, (medium.transfer * np.minimum(grid.boundary.areas, cut))[met])
    energy = gradient**2 + global_max(grid.comm, medium.decay[unit.cells]) * disc * height + robin
    return energy, global_any(grid.comm, met & regular.equation.dirichlet)


def _overlap(regular: Regular, k: int, other: int) -> bool:
    own, theirs = (regular.detail.screens[n].bore for n in (k, other))
    points = regular.detail.axis_points(k).reshape(-1, len(own.axis))
    widths = sum((bore.radius or 0) * np.linalg.norm(bore.frame, 2) for bore in (own, theirs))
    gap = np.linalg.norm(points - theirs.nearest(points), axis=1).min()
    return bool(gap < widths + (len(points) > 1) * own.length / len(points) * len(regular.rates[k]))
