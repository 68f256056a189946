"""The explicit residual estimator."""

from dataclasses import dataclass, field
from typing import ClassVar

import ufl
from dolfinx import fem

from fvfenicsx.errors import check_choice
from fvfenicsx.estimators.classical import Terms
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.parallel import global_sum
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Residual:
    """Definitions 3.1, 3.3 and 3.4 of Carstensen, Lazarov and Tomov (2005). Not guaranteed.

    Args:
        norm: "energy" or "L2". With "L2", `rtol` refers to the L2 norm of u less its mean.
        terms: "all", or the edge "jumps" alone, as the paper's experiments have them.
    """

    norm: str = "energy"
    terms: str = field(default="all", kw_only=True)
    needs_ghosts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("norm", self.norm, ("energy", "L2"))
        check_choice("terms", self.terms, ("all", "jumps"))

    def estimate(self, solution: Solution) -> Estimate:
        terms = Terms(solution, "Residual", self.norm)
        squares = {"jump": terms.jumps()}
        if self.terms == "all":
            squares = {"element": terms.element(), **squares, **terms.shared()}
        if self.norm == "energy":
            return terms.estimate(squares)
        grid, u = terms.grid, solution.u
        mean = grid.mean(cell_means(grid, u))
        spread = integrate(grid, (u - fem.Constant(grid.mesh, mean)) ** 2 * ufl.dx)
        size = (spread + mean**2 * global_sum(grid.comm, grid.volumes)) ** 0.5
        return terms.estimate(squares, order=2, reference=spread**0.5, noise=1e-15 * size)
