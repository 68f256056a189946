"""Giving the last level of an adaptive run the ghost cells that `dS` integrals need."""

from dataclasses import fields, replace
from typing import Any

from dolfinx import fem

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.mesh.refinement import lacks_ghosts, with_ghosts
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.problem import as_problem
from fvfenicsx.model.snapshot import Snapshot

# From this many cells on, adding ghosts afterwards costs more than refining with them by mistake.
_LARGE_MESH = 20_000


def is_last_and_large(result: Result, degree: int) -> bool:
    """Whether the next mesh should be made with ghosts, as halving its cells would end the run."""
    tolerance, grid = result.history[-1].tolerance or 0, result.solution.problem.domain.grid
    return grid.total >= _LARGE_MESH and result.estimate.error <= 2**degree * tolerance


def ghosted(result: Result) -> Result:
    """The same result on a mesh with ghost cells. Nothing is solved or estimated again."""
    solution, estimate = result.solution, result.estimate
    if not lacks_ghosts(solution.problem.domain):
        return result
    domain, nesting = with_ghosts(solution.problem.domain)
    problem, solved = as_problem(solution.problem.equation.moved(domain, nesting)), solution.solved
    kept = (
        None if solved is solution.problem else as_problem(solved.equation.moved(domain, nesting))
    )
    solution = replace(
        solution,
        problem=problem,
        u=nesting.function(solution.u),
        balance=solution.balance.moved(nesting),
        snapshot=Snapshot(problem, kept),
    )
    parts = {f.name: _moved(getattr(estimate, f.name), nesting) for f in fields(estimate) if f.init}
    estimate = replace(estimate, **parts)
    levels = (*result.levels[:-1], (solution, estimate)) if result.levels else ()
    return replace(result, solution=solution, estimate=estimate, levels=levels)


def _moved(value: Any, nesting: Nesting) -> Any:
    if isinstance(value, dict):
        return {key: _moved(entry, nesting) for key, entry in value.items()}
    return nesting.function(value) if isinstance(value, fem.Function) else value
