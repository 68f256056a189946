"""The indicator space and the dual measures, as a FEniCS user would use them."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.schemes.donald import donald_forms
from helpers import COMM, TENSORS, distorted, integral, largest, wave


def dense(form):
    matrix = fem.assemble_matrix(fem.form(form))
    matrix.scatter_reverse()
    return matrix.to_dense()


def test_the_diffusion_matrix_is_galerkins(dim):
    mesh = distorted(dim, 4).mesh
    space = fem.functionspace(mesh, ("P", 1))
    u, v, chi = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        ufl.TestFunction(fv.dual_space(space)),
    )
    flux = ufl.as_matrix(TENSORS[dim]) * ufl.grad(u)
    galerkin = dense(ufl.dot(flux, ufl.grad(v)) * ufl.dx)
    assert (
        largest(np.abs(dense(ufl.dot(flux, ufl.grad(chi)) * fv.dual_faces(mesh)) - galerkin))
        < 1e-12
    )
    problem = fv.Problem(mesh, diffusion=TENSORS[dim])
    trial = ufl.TrialFunction(problem.domain.grid.space)
    assert largest(np.abs(dense(donald_forms(problem.equation, trial).residual) - galerkin)) < 1e-12


def test_a_hat_function_has_its_known_share_in_its_own_dual_cell(dim):
    mesh = distorted(dim, 2).mesh
    space = fem.functionspace(mesh, ("P", 1))
    form = ufl.TrialFunction(space) * ufl.TestFunction(fv.dual_space(mesh)) * fv.dual_volumes(mesh)
    mass = dense(form)[: space.dofmap.index_map.size_local]
    # The mean of the largest barycentric coordinate is (1 + 1/2 + ... + 1/(d + 1)) / (d + 1).
    share = sum(1 / k for k in range(1, dim + 2)) / (dim + 1)
    assert COMM.allreduce(mass.sum()) == pytest.approx(1, abs=1e-13)
    first = space.dofmap.index_map.local_range[0]  # the columns are numbered globally
    assert COMM.allreduce(mass.trace(first)) == pytest.approx(share, abs=1e-13)


def test_the_divergence_theorem_holds_on_every_dual_cell(dim):
    mesh = distorted(dim, 3).mesh
    chi, x = ufl.TestFunction(fv.dual_space(mesh)), ufl.SpatialCoordinate(mesh)
    field = x * x[0] + ufl.as_vector([x[1] ** 2] * dim)
    form = ufl.div(field) * chi * fv.dual_volumes(mesh) + ufl.dot(
        field, ufl.grad(chi)
    ) * fv.dual_faces(mesh)
    form -= ufl.dot(field, ufl.FacetNormal(mesh)) * chi * fv.dual_boundary(mesh)
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    assert largest(np.abs(vector.array[: vector.index_map.size_local])) < 1e-14


def test_a_users_own_form_gives_the_packages_solution(dim):
    domain = distorted(dim, 3)
    mesh, space = domain.mesh, fem.functionspace(domain.mesh, ("P", 1))
    u, chi = ufl.TrialFunction(space), ufl.TestFunction(fv.dual_space(space))
    facets = domain.facet_tags.find(domain.names["left"][1])
    mine = dolfinx.fem.petsc.LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(chi)) * fv.dual_faces(mesh)
        + 3 * u * chi * fv.dual_volumes(mesh),
        wave(ufl.SpatialCoordinate(mesh)) * chi * fv.dual_volumes(mesh),
        u=fem.Function(space),
        bcs=[fem.dirichletbc(2.0, fem.locate_dofs_topological(space, dim - 1, facets), space)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="mine_",
    ).solve()
    ours = fv.solve(fv.Problem(domain, reaction=3, source=wave, bcs=[fv.Dirichlet(2, "left")]))
    assert integral((mine - ours.u) ** 2 * ufl.dx) < 1e-24


def test_dual_space_refuses_other_elements():
    with pytest.raises(fv.InputError, match="scalar P1"):
        fv.dual_space(fem.functionspace(distorted(2, 2).mesh, ("P", 2)))
