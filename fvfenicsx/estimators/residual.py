"""The explicit residual estimator."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl

from fvfenicsx.errors import check_choice
from fvfenicsx.estimators.classical import Terms
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Residual:
    """Definitions 3.1, 3.3 and 3.4 of Carstensen, Lazarov and Tomov (2005). Not guaranteed.

    Args:
        norm: "energy" or "L2". With "L2", `rtol` refers to the solution's L2 norm.
    """

    norm: str = "energy"
    needs_ghosts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("norm", self.norm, ("energy", "L2"))

    def estimate(self, solution: Solution) -> Estimate:
        terms = Terms(solution, "Residual", self.norm)
        squares = {"element": terms.element(), "jump": terms.jumps()}
        if self.norm == "energy":
            return terms.estimate(squares)
        size = float(np.sqrt(integrate(terms.grid, solution.u**2 * ufl.dx)))
        return terms.estimate(squares, order=2, reference=size, noise=1e-15 * size)
