"""The vertex-centered finite volume scheme."""

from dataclasses import dataclass

from dolfinx import fem

from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.donald import donald_forms
from fvfenicsx.schemes.nodal import solve_nodal
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.solvers.linear import Options


@dataclass(frozen=True)
class VertexCentered:
    """A continuous P1 solution that conserves on the dual cell of each vertex."""

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> Solution:
        u, balance = solve_nodal(problem.equation, donald_forms, petsc_options, guess)
        return Solution(problem, u, self, balance)
