"""The guaranteed estimator."""

from dataclasses import dataclass, field
from typing import ClassVar

from fvfenicsx.errors import InputError, check_choice, check_type
from fvfenicsx.estimators.bound import Bound
from fvfenicsx.estimators.comparison import compared, is_loose
from fvfenicsx.estimators.conforming import bound, reconstruct
from fvfenicsx.estimators.dry_zones import discount_dry_zones
from fvfenicsx.estimators.estimate import Estimate, Estimator
from fvfenicsx.estimators.nonconforming import nonconforming_bound
from fvfenicsx.estimators.submesh_bounds import submesh_bound
from fvfenicsx.estimators.wells.bound import bound_with_wells
from fvfenicsx.estimators.wells.regular import needs_wells
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.model.dual_cells import AVERAGES
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.centring import centred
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
        weights: Of "direct" and "blend" inside the dual cells: "harmonic", or "arithmetic", which
            is not robust. On dual faces the flux is the scheme's, with its `averaging`.
        compare: Whether to tighten the bound, and find a lower one, by a solution of higher degree.
            By default that is done for cell schemes, and where convection or reaction dominates,
            unless `flux` or `potential` asks for one of the papers' variants.
    """

    flux: str = "minimized"
    potential: str = "minimized"
    compare: bool | None = field(default=None, kw_only=True)
    weights: str = field(default="harmonic", kw_only=True)
    needs_ghosts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("flux", self.flux, ("minimized", "local", "direct", "blend"))
        check_choice("potential", self.potential, ("minimized", "oswald"))
        check_choice("weights", self.weights, AVERAGES)
        if self.weights != "harmonic" and self.flux not in ("direct", "blend"):
            raise InputError(f'weights belong to flux="direct" or "blend", not to "{self.flux}"')
        if self.compare not in (None, True, False):
            raise InputError(f"compare is {self.compare!r}; it must be True, False or None")

    def estimate(self, solution: Solution) -> Estimate:
        solution = solution.as_solved()
        wells = needs_wells(solution)
        found = bound_with_wells(solution, self._bound) if wells else self._bound(solution)
        found = discount_dry_zones(found, solution.problem.equation, solution.u)
        return found.estimate(solution.problem.domain.grid)

    def _bound(self, solution: Solution) -> Bound:
        if not (on_cells := isinstance(solution, CellSolution)):
            solution = centred(solution)
        equation, found, wanted = solution.equation, self._plain(solution), self.compare
        if found.verdict.reasons or equation.dual:
            wanted = False
        elif wanted is None and (self.potential if on_cells else self.flux) == "minimized":
            wanted = on_cells or is_loose(found)
        if wanted:
            return compared(
                equation, solution.u, found, 2 if on_cells else degree_of(solution.u) + 1
            )
        return found

    def _plain(self, solution: Solution) -> Bound:
        if isinstance(solution, CellSolution):
            return nonconforming_bound(solution, minimize=self.potential == "minimized")
        if self.flux != "minimized" or solution.equation.dual:
            return submesh_bound(solution, self.flux, self.weights)
        return bound(reconstruct(solution.equation, solution.u, solution.balance), minimize=True)


DEFAULT_ESTIMATOR = Equilibrated()


def check_estimator(estimator: Estimator) -> None:
    check_type("estimator", estimator, Estimator, "an estimator such as Equilibrated()")


def estimate(solution: Solution, estimator: Estimator = DEFAULT_ESTIMATOR) -> Estimate:
    """Estimate the error of a solution."""
    check_type("solution", solution, Solution, "a Solution, as solve() returns it")
    check_estimator(estimator)
    return estimator.estimate(solution.as_solved())
