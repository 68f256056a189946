"""The energy bound for the solution with its wells' detail; `docs/wells.md` has the proof."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fvfenicsx.estimators.bound import Bound
from fvfenicsx.estimators.comparison import distance
from fvfenicsx.estimators.wells.bumps import Bumps
from fvfenicsx.estimators.wells.heads import head_defects
from fvfenicsx.estimators.wells.regular import Regular, regular_part
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_norm
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.solution import Solution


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
    defects = head_defects(regular, smooth.u, regular.detail.screens)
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
    bumps = Bumps(regular, list(defects))
    return bumps.energies(bumps.heights(defects, lifting)), bumps.reasons
