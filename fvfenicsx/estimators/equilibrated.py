"""The guaranteed estimator."""

from dataclasses import dataclass
from typing import ClassVar

from fvfenicsx.errors import check_choice, check_type
from fvfenicsx.estimators.conforming import bound, reconstruct
from fvfenicsx.estimators.estimate import Estimate, Estimator
from fvfenicsx.estimators.nonconforming import nonconforming_bound
from fvfenicsx.estimators.submesh_bounds import submesh_bound
from fvfenicsx.schemes.cell_solution import CellSolution
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Equilibrated:
    """A guaranteed bound on the energy error, from a flux that balances every cell.

    Args:
        flux: "minimized" lowers the bound until it is close to the error, and is the fastest.
            The others build the submesh: "local" is `Solution.flux()`, "direct" the average
            (5.5) of Vohralik (2008), and "blend" its (7.1).
        potential: For cell-centered and mixed schemes, whose flux is their own: the "oswald"
            interpolate, or that "minimized" further.
    """

    flux: str = "minimized"
    potential: str = "minimized"
    needs_ghosts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("flux", self.flux, ("minimized", "local", "direct", "blend"))
        check_choice("potential", self.potential, ("minimized", "oswald"))

    def estimate(self, solution: Solution) -> Estimate:
        grid = solution.problem.domain.grid
        if isinstance(solution, CellSolution):
            return nonconforming_bound(solution, minimize=self.potential == "minimized").estimate(
                grid
            )
        if self.flux != "minimized" or solution.equation.dual:
            return submesh_bound(solution, self.flux).estimate(grid)
        flux = reconstruct(solution.equation, solution.u, solution.balance)
        return bound(flux, minimize=True).estimate(grid)


DEFAULT_ESTIMATOR = Equilibrated()


def check_estimator(estimator: Estimator) -> None:
    check_type("estimator", estimator, Estimator, "an estimator such as Equilibrated()")


def estimate(solution: Solution, estimator: Estimator = DEFAULT_ESTIMATOR) -> Estimate:
    """Estimate the error of a solution."""
    check_type("solution", solution, Solution, "a Solution, as solve() returns it")
    check_estimator(estimator)
    return estimator.estimate(solution)
