"""The vertex-centered scheme for diffusion and reaction."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import (
    HALVES,
    TENSORS,
    cube,
    distorted,
    integral,
    l2_error,
    nodal_error,
    rate,
    value_at,
    wave,
)


def test_linear_solutions_and_their_outflows_are_exact(dim):
    slope = np.array([2.0, -3.0, 0.5][:dim])
    flux = -np.array(TENSORS[dim]) @ slope

    def exact(x):
        return 1 + sum(slope[k] * x[k] for k in range(dim))

    walls = ["left", "bottom"] + ["front", "back"] * (dim == 3)
    bcs = [
        fv.Dirichlet(exact, walls),
        fv.Neumann(flux[0], "right"),
        fv.Robin(4, lambda x: exact(x) - flux[-1] / 4, "top"),
    ]
    solution = fv.solve(fv.Problem(distorted(dim, 4), diffusion=TENSORS[dim], bcs=bcs))
    assert nodal_error(solution.u, exact) < 1e-12
    outflows = [solution.outflow(part) for part in ("left", "right", "bottom", "top")]
    assert outflows == pytest.approx([-flux[0], flux[0], -flux[-1], flux[-1]], abs=1e-11)
    estimate = fv.estimate(solution)
    assert estimate.guaranteed
    assert estimate.total < 1e-11


def test_rates_are_one_in_energy_and_two_in_l2(dim):
    energy, l2 = [], []
    for count in (16, 32) if dim == 2 else (6, 12):
        case = catalog.manufactured(
            cube(dim, count), wave, diffusion=lambda x: 1 + x[0] * x[1], reaction=2
        )
        solution = fv.solve(case.problem)
        assert solution.imbalance() < 1e-9
        energy.append(case.error(solution))
        l2.append(l2_error(solution, wave))
    assert rate(energy) == pytest.approx(1, abs=0.05)
    assert rate(l2) == pytest.approx(2, abs=0.1)


def test_each_control_volume_balances(dim):
    domain = distorted(dim, 4)
    solution = fv.solve(fv.Problem(domain, reaction=3, source=wave, bcs=[fv.Robin(2, 1)]))
    mesh, u = domain.mesh, solution.u
    chi, source = ufl.TestFunction(fv.dual_space(mesh)), wave(ufl.SpatialCoordinate(mesh)) - 3 * u
    form = ufl.dot(ufl.grad(u), ufl.grad(chi)) * fv.dual_faces(
        mesh
    ) - source * chi * fv.dual_volumes(mesh)
    defects = fem.petsc.assemble_vector(fem.form(form + 2 * (u - 1) * chi * fv.dual_boundary(mesh)))
    defects.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    assert defects.norm() < 1e-13
    assert solution.imbalance() < 1e-12
    assert solution.outflow() == pytest.approx(integral(source * fv.dual_volumes(mesh)), rel=1e-12)


@pytest.mark.parametrize("contrast", [1e-10, 1e3, 1e10])
def test_layers_in_series_have_the_harmonic_mean(dim, contrast):
    bcs = [fv.Dirichlet(101, "left"), fv.Dirichlet(100, "right")]
    domain = cube(dim, 64 if dim == 2 else 6, regions=HALVES)
    solution = fv.solve(fv.Problem(domain, diffusion={"west": contrast, "east": 1}, bcs=bcs))
    assert solution.imbalance() < 1e-9
    flow = pytest.approx(2 / (1 + 1 / contrast), rel=1e-7, abs=0)
    assert solution.outflow("right") == flow
    assert -solution.outflow("left") == flow


def test_nafems_t4():
    solution = fv.solve(catalog.nafems_t4(64))
    assert value_at(solution.u, (0.6, 0.2)) == pytest.approx(18.2538, abs=2e-3)


@pytest.mark.parametrize(
    ("exponent", "error"), [(4 / 3, 0.00239), (2 / 3, 0.01271), (1 / 2, 0.04375)]
)
@pytest.mark.long
def test_the_uniform_l_shape_has_its_reference_errors(exponent, error):
    case = catalog.corner(exponent, 256)
    solution = fv.solve(case.problem)
    assert solution.dofs == 197_633
    assert case.error(solution) == pytest.approx(error, abs=1e-5)


@pytest.mark.parametrize(
    "options", [None, {"pc_type": "lu"}, {"ksp_type": "gmres", "pc_type": "bjacobi"}]
)
def test_solvers_agree_with_the_series_solution(options):
    problem = fv.refine(fv.refine(catalog.unit_load("square", 16).problem))
    solution = fv.solve(problem, petsc_options=options)
    assert solution.imbalance() < 1e-9
    assert value_at(solution.u, (0.5, 0.5)) == pytest.approx(0.0736713533, rel=3e-4)


def test_a_solver_that_stops_short_raises():
    problem = catalog.unit_load("square", 16).problem
    with pytest.raises(fv.ConvergenceError, match="did not converge") as caught:
        fv.solve(problem, petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3})
    assert len(caught.value.residuals) == 4
