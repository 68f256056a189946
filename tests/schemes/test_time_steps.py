"""Backward Euler by hand: `reaction = k` and `source = k * old`."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog


def _step(dim, scheme, capacity=lambda x, old: 1 + x[0], rate=1e9):
    """A rough state, and the solution after a step so short that nothing may change."""
    domain = catalog.box(*[3] * dim)
    mesh = domain.mesh
    old = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    old.interpolate(lambda x: np.sin(7 * x[0] + 5 * x[1]) ** 2)
    k = fem.Constant(mesh, rate) * capacity(ufl.SpatialCoordinate(mesh), old)
    velocity = (1, 0.5, 0.2)[:dim]
    problem = fv.Problem(domain, velocity=velocity, reaction=k, source=k * old)
    return old, k, fv.solve(problem, scheme)


@pytest.mark.parametrize(
    ("dim", "dual"),
    [(2, "donald"), (2, "voronoi"), pytest.param(3, "donald", marks=pytest.mark.long)],
)
def test_a_short_step_changes_nothing_and_the_source_delivers_its_rate(dim, dual):
    scheme = fv.VertexCentered(dual)
    old, _, solution = _step(dim, scheme)
    assert np.allclose(solution.u.x.array, old.x.array, atol=1e-6)
    old, k, solution = _step(dim, scheme, rate=2.0)
    gained = fem.assemble_scalar(fem.form(k * (old - solution.u) * ufl.dx))
    assert solution.outflow() == pytest.approx(old.function_space.mesh.comm.allreduce(gained))


@pytest.mark.long
def test_a_capacity_that_lags_behind():
    old, _, solution = _step(2, fv.VertexCentered(), lambda x, old: 1 + old)
    assert np.allclose(solution.u.x.array, old.x.array, atol=1e-6)


@pytest.mark.parametrize("scheme", [fv.CellCentered(), fv.Mixed()], ids=["two-point", "mixed"])
def test_a_short_step_keeps_the_cell_values(dim, scheme):
    domain, walls = catalog.box(*[3] * dim), [fv.Dirichlet(0)]
    old = fv.solve(fv.Problem(domain, source=1, bcs=walls), scheme)
    k = 1e14 * (1 + ufl.SpatialCoordinate(domain.mesh)[0])
    new = fv.solve(fv.Problem(domain, reaction=k, source=k * old.u, bcs=walls), scheme)
    assert np.allclose(new.values, old.values, atol=1e-7)
