"""The vertex-centered finite volume scheme."""

import functools
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.voronoi import circumcentres
from fvfenicsx.errors import check_choice
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.donald import donald_forms
from fvfenicsx.schemes.forms import Discretization
from fvfenicsx.schemes.nodal import solve_nodal
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.upwind import Weight, check_upwind
from fvfenicsx.schemes.voronoi import VoronoiForms
from fvfenicsx.solvers.linear import Options


@dataclass(frozen=True)
class VertexCentered:
    """A continuous P1 solution that conserves on the dual cell of each vertex.

    Args:
        dual: "donald" joins barycentres and works on any mesh. "voronoi" joins circumcentres, and
            needs them to lie in their cells.
        upwind: "exponential", "full", "central", "piecewise_linear", "piecewise_constant",
            "samarskii", "tanh", "ikeda", or a function that gives the upwind vertex's weight for
            a Peclet number, both as UFL expressions.
    """

    dual: str = "donald"
    upwind: str | Weight = "exponential"

    def __post_init__(self) -> None:
        check_choice("dual", self.dual, ("donald", "voronoi"))
        check_upwind(self.upwind)

    def discretization(self, equation: Equation) -> Discretization:
        """The function that gives the scheme's forms on the equation's mesh."""
        if self.dual == "voronoi":
            return VoronoiForms(equation, self.upwind)
        return functools.partial(donald_forms, upwind=self.upwind)

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> Solution:
        equation = problem.equation
        u, balance = solve_nodal(equation, self.discretization(equation), petsc_options, guess)
        return Solution(problem, u, self, balance)

    def centres(self, grid: Grid) -> np.ndarray | None:
        """Where the dual cells' borders meet, as `Submesh` takes it."""
        return circumcentres(grid) if self.dual == "voronoi" else None
