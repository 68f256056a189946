"""Continuous finite elements, which conserve on Donald cells too."""

import functools
from dataclasses import dataclass

import ufl
from dolfinx import fem

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import dual_boundary
from fvfenicsx.errors import InputError, check_choice
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.model.averaging import Averaged
from fvfenicsx.model.continuity import normal_jumps
from fvfenicsx.model.dual_cells import AVERAGES, cell_diffusion
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.forms import Discretization, Forms
from fvfenicsx.schemes.higher.solve import check_degree, solve_higher
from fvfenicsx.schemes.higher.system import Method
from fvfenicsx.schemes.nodal import solve_nodal
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.solvers.linear import Options


@dataclass(frozen=True)
class Galerkin:
    """The finite element method, without stabilization.

    Args:
        averaging: For diffusion `OnDualCells`, its mean on each cell: "arithmetic" is (3.1) of
            Vohralik (2008), and "harmonic" is (3.8).
        degree: Of the polynomials: up to 4 in 2D and 3 in 3D.
    """

    averaging: str = "arithmetic"
    degree: int = 1

    def __post_init__(self) -> None:
        check_choice("averaging", self.averaging, AVERAGES)
        check_degree(self.degree)

    def discretization(self, equation: Equation, degree: int = 1) -> Discretization:
        """The function that gives the scheme's forms, for a solution of some degree."""
        return functools.partial(
            _forms, diffusion=cell_diffusion(equation, self.averaging), degree=degree
        )

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> Solution:
        equation, grid = problem.equation, problem.domain.grid
        if self.degree > 1:
            check_degree(self.degree, grid.dim)
            return solve_higher(problem, self, Method(self.degree, box=False), petsc_options, guess)
        start = equation.at(fem.Function(grid.space))
        if equation.advective and (where := name_cells(grid, normal_jumps(start))):
            raise InputError(
                f"the normal velocity jumps near {where}, which Galerkin cannot take as "
                "`b . grad u`; use VertexCentered()"
            )
        u, balance, residuals = solve_nodal(
            equation, self.discretization(equation), petsc_options, guess
        )
        return Solution(problem, u, self, balance, residuals=residuals)


def _forms(equation: Equation, u: Expr, diffusion: Expr, degree: int) -> Forms:
    """The weak form. The mean flux of each cell, through its Donald faces, has the same sums."""
    grid, mesh = equation.domain.grid, equation.domain.mesh
    cell, v = Cell(mesh), ufl.TestFunction(grid.space)
    dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": degree + 2})
    flux = (
        -(equation.diffusion if diffusion is None else diffusion) * equation.driving(ufl.grad(u))
        + equation.velocity * u
    )
    # An averaged velocity crosses the boundary with one value for each dual cell.
    boundary, hats = [], not isinstance(equation, Averaged) or equation.normal is None
    residual = (-ufl.dot(flux, ufl.grad(v)) - equation.net_source(u) * v) * dx
    for side, ds in equation.on_sides(dual_boundary(mesh)):
        if side in equation.open_sides:
            boundary.append((side.facets, side.outflow(u, equation.normal_velocity)))
            residual += boundary[-1][1] * (v if hats else cell.lumped(v)) * ds
    faces = [(ufl.dot(flux, cell.across(edge)), dx) for edge in range(len(simplex.edges(grid.dim)))]
    sources = [(equation.net_source(u) * weight, dx) for weight in cell.barycentric()]
    return Forms(residual, faces, sources, boundary, hats=hats, symmetric=not equation.convective)
