"""Diffusion problems. Quadrature understates a singular error, so identities give it instead."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.catalog.case import Case, energy
from fvfenicsx.catalog.domains import corner_domain
from fvfenicsx.dual.quadrature import point_measure
from fvfenicsx.errors import check_choice
from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.shapes import box
from fvfenicsx.model.conditions import Dirichlet, Robin
from fvfenicsx.model.dual_cells import OnDualCells
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.solution import Solution

# |||u|||^2 for -lap u = 1: from Fourier series, and for the L-shape the published value.
ENERGIES = {"square": 0.0351442537388, "cube": 0.0201685003, "l_shape": 0.21407580268653}


def unit_load(shape: str, count: int = 4, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """`-lap u = 1` with `u = 0` on the boundary of the "square", "cube" or "l_shape"."""
    check_choice("shape", shape, list(ENERGIES))
    dim = 3 if shape == "cube" else 2
    domain = corner_domain(2, count, comm) if shape == "l_shape" else box(*[count] * dim, comm=comm)

    def error(solution: Solution) -> float:
        u, grid = solution.u, solution.problem.domain.grid
        if isinstance(solution, CellSolution):  # its flux is in H(div), and balances the load
            return float(np.sqrt(integrate(grid, ufl.grad(u) ** 2 * ufl.dx) - ENERGIES[shape]))
        gained = integrate(grid, (2 * u - ufl.grad(u) ** 2) * ufl.dx)
        return float(np.sqrt(ENERGIES[shape] - gained))

    return Case(Problem(domain, source=1, bcs=[Dirichlet(0)]), error)


def _harmonic_error(exact: Callable[[Expr], Expr]) -> Callable[[Solution], float]:
    """Without a source, `a(u, v)` is the boundary integral of `(A grad u . n) v`."""

    def error(solution: Solution) -> float:
        equation, u_h = solution.where_cellwise()
        mesh = equation.domain.mesh
        u = exact(ufl.SpatialCoordinate(mesh))
        # Gauss points drawn toward both ends of each edge, where the flux may be singular.
        rule = simplex.rule(1, 79)
        t = rule.points[:, 1]
        s, slope = t**3 / (t**3 + (1 - t) ** 3), 3 * (t * (1 - t) / (t**3 + (1 - t) ** 3)) ** 2
        ds = point_measure("ds", mesh, np.column_stack([1 - s, s]), rule.weights * slope)
        flux = ufl.dot(equation.diffusion * ufl.grad(u), ufl.FacetNormal(mesh))
        cross = integrate(equation.domain.grid, flux * (u - 2 * u_h) * ds)
        return float(np.sqrt(cross + energy(equation, u_h, 2 * degree_of(u_h))))

    return error


def _polar(x: Expr) -> tuple[Expr, Expr]:
    """The radius, and the angle from 0 to 2 pi."""
    angle = ufl.atan2(x[1], x[0])
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2), angle + ufl.conditional(angle < -1e-14, 2 * np.pi, 0)


def corner(exponent: float, count: int = 4, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """`r^a sin(a theta)` on the L-shape: Example 1 of Carstensen, Lazarov and Tomov (2005)."""

    def exact(x: Expr) -> Expr:
        radius, angle = _polar(x)
        return radius**exponent * ufl.sin(exponent * angle)

    problem = Problem(corner_domain(2, count, comm), bcs=[Dirichlet(exact)])
    return Case(problem, _harmonic_error(exact), exact)


def checkerboard_solution(contrast: float) -> Callable[[Expr], Expr]:
    """`r^a (p sin(a theta) + q cos(a theta))` in each quadrant, with continuous value and flux."""
    power = 4 / np.pi * np.arctan(contrast**-0.5)
    pairs = [np.array([contrast**-0.5, 1.0])]
    for quadrant in (1, 2, 3):
        sine, cosine = np.sin(power * quadrant * np.pi / 2), np.cos(power * quadrant * np.pi / 2)
        traces = np.array([[sine, cosine], [cosine, -sine]])
        ratio = contrast if quadrant % 2 else 1 / contrast
        pairs.append(np.linalg.solve(traces, traces @ pairs[-1] * [1, ratio]))

    def exact(x: Expr) -> Expr:
        radius, angle = _polar(x)
        waves = [
            p * ufl.sin(power * angle) + q * ufl.cos(power * angle)
            for p, q in np.array(pairs).tolist()
        ]
        wave = waves[0]
        for quadrant in (1, 2, 3):
            wave = ufl.conditional(angle > quadrant * np.pi / 2, waves[quadrant], wave)
        return radius**power * wave

    return exact


def checkerboard(contrast: float, count: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """On `(-1, 1)^2`, diffusion `contrast` where `x y > 0`, else 1; from Vohralik (2008)."""
    regions = {"high": lambda x: x[0] * x[1] > 0, "low": lambda x: x[0] * x[1] < 0}
    domain = box(2 * count, 2 * count, lower=(-1, -1), upper=(1, 1), regions=regions, comm=comm)
    exact = checkerboard_solution(contrast)
    problem = Problem(domain, diffusion={"high": contrast, "low": 1}, bcs=[Dirichlet(exact)])
    return Case(problem, _harmonic_error(exact), exact)


def dual_checkerboard(contrast: float, count: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """The checkerboard on square dual cells; `count` squares to a side, an odd number."""
    domain = box(count, count, lower=(-1, -1), upper=(1, 1), comm=comm)
    high = fem.Constant(domain.mesh, float(contrast))
    diffusion = OnDualCells(lambda x: ufl.conditional(x[0] * x[1] > 0, high, 1), "voronoi")
    exact = checkerboard_solution(contrast)
    return Case(
        Problem(domain, diffusion=diffusion, bcs=[Dirichlet(exact)]), _harmonic_error(exact), exact
    )


def nafems_t4(count: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> Problem:
    """The NAFEMS T4 plate. Its temperature at (0.6, 0.2) is 18.2538."""
    domain = box(3 * count, 5 * count, upper=(0.6, 1), comm=comm)
    bcs = [Dirichlet(100, "bottom"), Robin(750, 0, ["right", "top"])]
    return Problem(domain, diffusion=52, bcs=bcs)  # type: ignore[arg-type]


def fichera(count: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Problem:
    """`-lap u = 1` with `u = 0` on the boundary of a cube less one octant."""
    return Problem(corner_domain(3, count, comm), source=1, bcs=[Dirichlet(0)])
