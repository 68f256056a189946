"""Galerkin's method, and bounds for the solutions of other codes."""

import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, bracketed_run, cube, distorted, integral, wave


def finite_elements(mesh, degree):
    """Plain DOLFINx, for the problem that `wave` solves."""
    space, exact = fem.functionspace(mesh, ("P", degree)), wave(ufl.SpatialCoordinate(mesh))
    data = fem.Function(space)
    data.interpolate(fem.Expression(exact, space.element.interpolation_points))
    walls = fem.locate_dofs_topological(
        space, mesh.topology.dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        -ufl.div(ufl.grad(exact)) * v * ufl.dx(degree=degree + 2),
        bcs=[fem.dirichletbc(data, walls)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="plain_",
    ).solve()


def error_of(u):
    return np.sqrt(
        integral(
            ufl.grad(wave(ufl.SpatialCoordinate(u.function_space.mesh)) - u) ** 2
            * ufl.dx(degree=10)
        )
    )


def test_galerkin_equals_plain_finite_elements(dim):
    case = catalog.manufactured(distorted(dim, 3), wave)
    solution = fv.solve(case.problem, fv.Galerkin())
    assert (
        integral((solution.u - finite_elements(case.problem.domain.mesh, 1)) ** 2 * ufl.dx) < 1e-24
    )
    assert solution.imbalance() < 1e-12


def test_galerkin_has_a_sharp_bound():
    assert bracketed_run(catalog.checkerboard(5), scheme=fv.Galerkin(), max_dofs=3000)[-1, 2] < 1.05
    assert (
        bracketed_run(catalog.tanh_layer(1, 0.5), scheme=fv.Galerkin(), max_dofs=3000)[-1, 2] < 1.1
    )


@pytest.mark.parametrize(
    ("dim", "degree", "sharpness"),
    [(2, 1, 1.05), (2, 2, 3), (2, 3, np.inf), (3, 1, 1.15), (3, 2, 4)],
)
def test_certify_bounds_any_degree(dim, degree, sharpness):
    problem = catalog.manufactured(cube(dim, 16 if dim == 2 else 5), wave).problem
    u = finite_elements(problem.domain.mesh, degree)
    estimate, error = fv.certify(problem, u), error_of(u)
    assert estimate.guaranteed, estimate.reason
    assert estimate.lower <= error <= estimate.total <= sharpness * error


@pytest.mark.parametrize("noise", [1e-3, 0.1, 10])
def test_certify_bounds_a_function_that_solves_nothing(dim, noise):
    problem = catalog.manufactured(cube(dim, 16 if dim == 2 else 5), wave).problem
    u = finite_elements(problem.domain.mesh, 1)
    u.x.array[:] += noise * (1 + np.random.default_rng(COMM.rank).normal(size=len(u.x.array)))
    estimate = fv.certify(problem, u)
    assert estimate.guaranteed
    assert estimate.lower <= error_of(u) <= estimate.total <= 1.5 * error_of(u)


def test_certify_refuses_what_it_cannot_bound():
    problem = catalog.unit_load("square").problem
    for mesh, element, message in [
        (problem.domain.mesh, ("DG", 1), "continuous Lagrange"),
        (problem.domain.mesh, ("CR", 1), "continuous Lagrange"),
        (cube(2, 4).mesh, ("P", 1), "another mesh"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            fv.certify(problem, fem.Function(fem.functionspace(mesh, element)))


def exact_fluxes(mesh):
    """Cell means and facet fluxes of u = -|x|^2 / (2 d), for which -lap u = 1."""
    dim = mesh.topology.dim
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :dim]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if dim == 2 else 6)
    origin = np.linalg.inv(np.concatenate([np.ones((*corners.shape[:2], 1)), corners], axis=2))[
        :, 0
    ]
    squares = ((corners**2).sum(axis=(1, 2)) + (corners.sum(axis=1) ** 2).sum(axis=1)) / (
        (dim + 1) * (dim + 2)
    )
    return -squares / (2 * dim), volumes[:, None] * origin


def test_fluxes_from_another_code(dim):
    domain = distorted(dim, 3)
    problem = fv.Problem(domain, source=1, bcs=[fv.Dirichlet(lambda x: -ufl.dot(x, x) / (2 * dim))])
    values, fluxes = exact_fluxes(domain.mesh)
    solution, estimate = fv.certify_fluxes(problem, values, fluxes)
    assert estimate.guaranteed and estimate.total < 1e-12
    assert solution.outflow() == pytest.approx(1)

    # With the wrong source the error is 1e-4 times the solution for a unit load.
    wrong = fv.Problem(
        domain, source=1 + 1e-4, bcs=[fv.Dirichlet(lambda x: -ufl.dot(x, x) / (2 * dim))]
    )
    error = 1e-4 * np.sqrt(0.0351442537388 if dim == 2 else 0.0201685003)
    assert error <= fv.certify_fluxes(wrong, values, fluxes)[1].total <= 2 * error

    for arrays, message in [
        ((values, -fluxes), "do not balance"),
        ((values, fluxes[:, ::-1]), "not conservative"),
        ((values, fluxes[:, 1:]), "diffusive has shape"),
        ((values * np.nan, fluxes), "NaN"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            fv.certify_fluxes(problem, *arrays)
