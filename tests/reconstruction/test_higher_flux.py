"""The flux of a function of higher degree is equilibrated, and its bounds enclose the error."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.estimators.conforming import bound, reconstruct
from helpers import HALVES, bracketed_run, cube, distorted, integral, wave
from polynomials import power

long = pytest.mark.long


def interpolant(domain, degree, values):
    function = fem.Function(fem.functionspace(domain.mesh, ("P", degree)))
    function.interpolate(values)
    return function


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), pytest.param(3, 2, marks=long)])
def test_the_flux_solves_the_equation_weakly(dim, degree):
    """`(t, grad v) + (f, v) = <q, v>` for every v of a higher degree that vanishes on "left".

    The function solves nothing, and the data are polynomials that t can hold.
    """
    domain = distorted(dim, 2)
    x = ufl.SpatialCoordinate(domain.mesh)
    f, q, bcs = power(degree - 1)(x), 1 + x[1], [fv.Dirichlet(0, "left")]
    problem = fv.Problem(domain, source=f, bcs=[*bcs, fv.Neumann(q, "right")])
    u = interpolant(domain, degree, lambda y: y[0] * np.sin(3 * y[1] + y[2]))
    flux = reconstruct(problem.equation, u, fv.as_solution(problem, u).balance)
    bound(flux, minimize=True)
    t = -ufl.grad(u) - flux.true_mismatch()[0]
    space = fem.functionspace(domain.mesh, ("P", degree + 1))
    v = ufl.TestFunction(space)
    form = (ufl.dot(t, ufl.grad(v)) + f * v) * domain.dx() - q * v * domain.ds("right")
    residual = fem.Function(space)
    fem.assemble_vector(residual.x.array, fem.form(form))
    residual.x.scatter_reverse(la.InsertMode.add)
    residual.x.scatter_forward()
    free = space.tabulate_dof_coordinates()[:, 0] > 1e-9
    assert residual.x.array[free] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_wrong_function_is_certified_with_its_known_error(dim, degree):
    """For `-div grad u = 2` between two walls `u = x (1 - x)`, whose squared norm is 1/3."""
    problem = fv.Problem(distorted(dim, 2), source=2, bcs=[fv.Dirichlet(0, ["left", "right"])])
    u_h = interpolant(problem.domain, degree, lambda x: 0.9 * x[0] * (1 - x[0]))
    estimate, error = fv.certify(problem, u_h), 0.1 / np.sqrt(3)
    assert estimate.guaranteed
    assert 0.9 * error <= estimate.lower <= error * (1 + 1e-9)
    assert error * (1 - 1e-9) <= estimate.total <= 1.1 * error


@long
@pytest.mark.parametrize("east", [1e8, 1e-8])
def test_the_bounds_are_sharp_at_high_contrast(east):
    """The flux of `sin(5 (x - 1/2)) cos(y) / A` is continuous, and so is that function."""
    domain = cube(2, 4, regions=HALVES)
    x = ufl.SpatialCoordinate(domain.mesh)
    A = ufl.conditional(x[0] < 0.5, 1, fem.Constant(domain.mesh, east))
    w = ufl.sin(5 * (x[0] - 0.5)) * ufl.cos(x[1])
    problem = fv.Problem(
        domain, diffusion={"west": 1, "east": east}, source=26 * w, bcs=[fv.Dirichlet(w / A)]
    )
    solution = fv.solve(problem, fv.VertexCentered(degree=2))
    error = np.sqrt(integral(A * ufl.grad(w / A - solution.u) ** 2 * ufl.dx(degree=12)))
    estimate = fv.estimate(solution)
    assert estimate.guaranteed
    assert 0.7 * error <= estimate.lower <= error <= estimate.total <= 1.15 * error


@long
@pytest.mark.parametrize("flux", ["local", "direct", "blend"])
def test_the_fluxes_on_the_submesh_bound_a_higher_degree_too(flux):
    case = catalog.manufactured(distorted(2, 2), wave)
    solution = fv.solve(case.problem, fv.VertexCentered(degree=2))
    estimate = fv.estimate(solution, fv.Equilibrated(flux))
    assert estimate.guaranteed and (estimate.lower or 0) <= case.error(solution) <= estimate.total


@long
def test_every_level_of_an_adaptive_run_is_bracketed():
    case = catalog.manufactured(distorted(2, 2), wave, degree=12)
    rows = bracketed_run(case, scheme=fv.VertexCentered(degree=3), tol=1e-4)
    assert rows[-1, 1] <= 1e-4 and rows[-1, 2] <= 1.1
