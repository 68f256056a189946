"""The vertex-centered finite volume scheme."""

import functools
from dataclasses import dataclass, replace

from dolfinx import fem

from fvfenicsx.dual.voronoi import DUALS
from fvfenicsx.errors import InputError, check_choice
from fvfenicsx.model.dual_cells import AVERAGES, face_diffusion
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.donald import donald_forms
from fvfenicsx.schemes.forms import Discretization
from fvfenicsx.schemes.higher.solve import check_degree, solve_higher
from fvfenicsx.schemes.higher.system import Method
from fvfenicsx.schemes.limited.steady import solve_limited
from fvfenicsx.schemes.nodal import solve_nodal
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.upwind import LIMITED, Weight, check_upwind
from fvfenicsx.schemes.voronoi import VoronoiForms
from fvfenicsx.solvers.linear import Options


@dataclass(frozen=True)
class VertexCentered:
    """A continuous solution that conserves on the dual cell of each vertex.

    Args:
        dual: "donald" joins barycentres and works on any mesh. "voronoi" joins circumcentres, and
            needs a Delaunay mesh, which `adapt` keeps in 2D; in 3D they must lie in their cells.
        upwind: "exponential", "full", "central", "piecewise_linear", "piecewise_constant",
            "samarskii", "tanh", "ikeda", or a function that gives the upwind vertex's weight for
            a Peclet number, both as UFL expressions. Or "limited": of second order where the
            solution is smooth, and with no new extrema on any mesh; for degree 1 on Donald cells.
        averaging: For diffusion `OnDualCells`, its "harmonic" or "arithmetic" mean on a dual face:
            (3.3) and (3.6) of Vohralik (2008).
        degree: Of the polynomials: up to 4 in 2D and 3 in 3D, on Donald cells. Above 1, the weight
            sets the amount of streamline upwinding.
    """

    dual: str = "donald"
    upwind: str | Weight = "exponential"
    averaging: str = "harmonic"
    degree: int = 1

    def __post_init__(self) -> None:
        check_choice("dual", self.dual, DUALS)
        check_choice("averaging", self.averaging, AVERAGES)
        check_upwind(self.upwind)
        check_degree(self.degree)
        if self.degree > 1 and self.dual == "voronoi":
            raise InputError(f'degree is {self.degree}, but dual="voronoi" has only degree 1')
        if self.upwind == LIMITED and (self.degree > 1 or self.dual == "voronoi"):
            raise InputError(
                f'upwind="limited" needs degree=1 and dual="donald", but the scheme has degree='
                f'{self.degree} and dual="{self.dual}"'
            )

    @property
    def needs_delaunay(self) -> bool:
        return self.dual == "voronoi"

    def unlimited(self) -> "VertexCentered":
        """This scheme, with the default weight in place of a limiter."""
        return replace(self, upwind="exponential") if self.upwind == LIMITED else self

    def limits(self, equation: Equation) -> bool:
        """Whether a limiter acts. A body force makes extrema, so then only convection needs one."""
        return self.upwind == LIMITED and (equation.body_force is None or equation.convective)

    def discretization(self, equation: Equation) -> Discretization:
        """The function that gives the scheme's forms on the equation's mesh.

        A limiter's flows are not among them.
        """
        if equation.dual not in (None, self.dual):
            raise InputError(
                f'the diffusion is constant on "{equation.dual}" cells, but the scheme has '
                f'dual="{self.dual}"; they must be the same'
            )
        by_face = face_diffusion(equation, self.averaging)
        if self.dual == "voronoi":
            return VoronoiForms(equation, self.upwind, by_face)
        upwind = "central" if self.upwind == LIMITED else self.upwind
        return functools.partial(donald_forms, upwind=upwind, by_face=by_face)

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> Solution:
        if self.degree > 1:
            check_degree(self.degree, problem.domain.grid.dim)
            method = Method(self.degree, box=True, upwind=self.upwind)
            return solve_higher(problem, self, method, petsc_options, guess)
        equation = problem.equation
        forms = self.discretization(equation)
        if self.limits(equation):
            upwinded = self.unlimited().discretization(equation)
            u, balance, residuals = solve_limited(equation, forms, upwinded, petsc_options, guess)
        else:
            u, balance, residuals = solve_nodal(equation, forms, petsc_options, guess)
        return Solution(problem, u, self, balance, residuals=residuals)
