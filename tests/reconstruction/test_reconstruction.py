"""The kernels, held to plain UFL assembly."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.estimators.conforming import bound, reconstruct
from fvfenicsx.mesh import simplex
from fvfenicsx.reconstruction.bases import (
    APPLY,
    DIAGONAL,
    LOAD,
    SUBTRACT,
    curl_basis,
    gradient_basis,
)
from fvfenicsx.reconstruction.loads import bubbles
from fvfenicsx.reconstruction.projection import squared_norms
from helpers import COMM, TENSORS, distorted, integral, largest, per_cell, wave


def layered(dim, source):
    domain = distorted(dim, 3)
    bcs = [fv.Dirichlet(1, "left"), fv.Neumann(0.5, "right")]
    return fv.solve(fv.Problem(domain, diffusion=TENSORS[dim], source=source, bcs=bcs))


def hdiv_defect(field, mesh):
    """The largest moment of the jumps of the normal component, against cubic functions."""
    v, normal = ufl.TestFunction(fem.functionspace(mesh, ("P", 3))), ufl.FacetNormal(mesh)
    form = (ufl.dot(field, ufl.grad(v)) + ufl.div(field) * v) * ufl.dx - ufl.dot(
        field, normal
    ) * v * ufl.ds
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return largest(np.abs(vector.array[: vector.index_map.size_local]))


def test_the_flux_balances_each_sub_simplex_and_keeps_the_outflows(dim):
    solution = layered(dim, lambda x: 1 + x[0] * x[1])
    flux = solution.flux()
    mesh = flux.function_space.mesh
    assert flux.ufl_element() == basix.ufl.element("RT", mesh.basix_cell(), 1)
    pieces = 6 if dim == 2 else 24
    assert mesh.topology.index_map(dim).size_global == pieces * solution.problem.domain.grid.total
    x = ufl.SpatialCoordinate(mesh)
    assert largest(np.abs(per_cell(ufl.div(flux) - 1 - x[0] * x[1], mesh))) < 1e-13
    left = ufl.conditional(x[0] < 1e-9, ufl.dot(flux, ufl.FacetNormal(mesh)), 0)
    assert integral(left * ufl.ds) == pytest.approx(solution.outflow("left"), abs=1e-12)
    assert solution.outflow("left") == pytest.approx(1.25 - 0.5, abs=1e-12)


def test_the_local_indicators_equal_ufl_assembly_on_the_submesh(dim):
    solution = layered(dim, 2)
    submesh, _, moved = solution.on_submesh()
    flux, tensor = solution.flux(), np.array(TENSORS[dim])
    mesh = flux.function_space.mesh
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    u.x.array[:] = moved.x.array
    mismatch = flux + ufl.as_matrix(tensor.tolist()) * ufl.grad(u)
    squares = per_cell(
        ufl.dot(ufl.as_matrix(np.linalg.inv(tensor).tolist()) * mismatch, mismatch), mesh
    )
    expected = np.sqrt(np.bincount(submesh.cells, squares))
    found = fv.estimate(solution, fv.Equilibrated("local")).indicators.x.array[: len(expected)]
    assert largest(np.abs(found - expected)) < 1e-10


def test_the_minimized_flux_is_equilibrated_and_its_norm_is_ufls(dim):
    case = catalog.manufactured(
        distorted(dim, 3),
        wave,
        diffusion=lambda x: (3 + x[0]) * ufl.as_matrix(TENSORS[dim]),
        reaction=2,
        dirichlet="left",
        robin=(3, lambda x: x[0] > -1 + 2 * (x[0] < 1 - 1e-9)),
    )
    solution = fv.solve(case.problem, petsc_options={"ksp_rtol": 0.1, "pc_type": "jacobi"})
    equation, u, grid = solution.equation, solution.u, case.problem.domain.grid
    found = reconstruct(equation, u, solution.balance)
    parts = bound(found, minimize=True).parts
    points = simplex.barycentric(basix.ufl.element("P", simplex.NAMES[dim], 2).basix_element.points)
    values = points @ (found.loads.target - found.mismatch) + bubbles(
        grid, slice(None), found.loads.slopes, points
    )
    t, mesh, dx = grid.discontinuous(values, 2, (dim,)), grid.mesh, ufl.dx(degree=12)

    assert hdiv_defect(t, mesh) < 1e-13
    x, residual = ufl.SpatialCoordinate(mesh), equation.net_source(u) - ufl.div(t)
    assert largest(np.abs(per_cell(residual * (1 + x[0]), mesh, dx))) < 1e-9
    for side, ds in equation.on_sides(ufl.ds(mesh, degree=12)):
        if side in equation.open_sides:
            lost = ufl.dot(t, ufl.FacetNormal(mesh)) - side.outflow(u, ufl.zero())
            assert largest(np.abs(per_cell(lost * (1 + x[1]), mesh, ds))) < 1e-9
    mismatch = equation.flux(u) - t
    norms = np.sqrt(per_cell(ufl.dot(ufl.inv(equation.diffusion) * mismatch, mismatch), mesh, dx))
    assert largest(norms - parts["flux"]) <= 0  # with the proven error of its quadrature
    assert largest(parts["flux"] / norms) < 1.01


@pytest.mark.parametrize("make", [curl_basis, gradient_basis])
def test_the_sweeps_agree_with_the_fields_that_they_make(dim, make):
    grid = distorted(dim, 2).grid
    weights = np.tile(TENSORS[dim], (grid.count, 1, 1))
    basis = make(grid, weights, np.zeros(len(grid.boundary.cells), bool))
    vector = np.random.default_rng(COMM.rank).normal(size=len(basis.free))
    for (halo, _), block in zip(basis.blocks, basis.split(vector)):
        halo.share(block)
    field = np.zeros((*grid.cells.shape, dim))
    basis.sweep(SUBTRACT, -vector, field)
    image = basis.sweep(APPLY, vector)
    assert basis.dot(vector, image) == pytest.approx(
        COMM.allreduce(squared_norms(grid, field, weights).sum())
    )
    assert np.allclose(basis.sweep(LOAD, vector, field), image)
    if COMM.size == 1:
        columns = [basis.sweep(APPLY, unit) for unit in np.eye(len(vector))]
        assert np.allclose(basis.sweep(DIAGONAL, vector), np.diag(columns))
    function = grid.discontinuous(field, 1, (dim,))
    null = ufl.div(function) if make is curl_basis else ufl.curl(function)
    assert integral(ufl.inner(null, null) * ufl.dx) < 1e-18
    assert make is gradient_basis or hdiv_defect(function, grid.mesh) < 1e-12
