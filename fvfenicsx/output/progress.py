"""The live table of levels."""

from fvfenicsx.adaptivity.degrees import cheaper_degree
from fvfenicsx.adaptivity.history import Level, Result
from fvfenicsx.estimators.estimate import Estimator

HEADER = "level    unknowns  lower bound     estimate    tolerance  proven  seconds"


def row(number: int, level: Level) -> str:
    """One line of the table. Its estimate is the number that is held against the tolerance."""
    values = (level.lower, level.error or level.estimate, level.tolerance)
    columns = "".join(f"{'-':>13}" if value is None else f"{value:13.4e}" for value in values)
    proven = "yes" if level.guaranteed else "no"
    return f"{number:5d}{level.dofs:12,}{columns}{proven:>8}{level.seconds:9.2f}"


def print_level(result: Result) -> None:
    """Print the newest level, on rank 0."""
    if result.solution.problem.domain.grid.comm.rank == 0:
        number = len(result.history) - 1
        print(*[HEADER][number:], row(number, result.history[-1]), sep="\n", flush=True)


def print_advice(result: Result, estimator: Estimator) -> None:
    """End the table with a higher degree, where one should be far cheaper. Collective."""
    degree, solution = cheaper_degree(result, estimator), result.solution
    if degree and solution.problem.domain.grid.comm.rank == 0:
        scheme = f"{type(solution.scheme).__name__}(degree={degree})"
        print(f"A higher degree should need far fewer unknowns: try scheme={scheme}.", flush=True)
