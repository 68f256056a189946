"""DOLFINx's `LinearProblem`, which makes its solution in the test space."""

import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import fvfenicsx as fv
from helpers import cube, integral


def test_its_solution_is_linear_in_forms(dim):
    mesh = cube(dim, 2).mesh
    space, x = fem.functionspace(mesh, ("P", 1)), ufl.SpatialCoordinate(mesh)
    u, chi = ufl.TrialFunction(space), ufl.TestFunction(fv.dual_space(space))
    dV, options = fv.dual_volumes(mesh), {"ksp_rtol": 1e-13}
    u_h = LinearProblem(
        u * chi * dV, 3 * x[0] * chi * dV, petsc_options=options, petsc_options_prefix="test_"
    ).solve()
    assert integral(ufl.grad(u_h) ** 2 * ufl.dx) == pytest.approx(9)
    assert fv.as_solution(fv.Problem(mesh), u_h).energy_norm() == pytest.approx(3)
