"""Voronoi cells on a Delaunay mesh with obtuse triangles."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from drawn import drawn, pixels
from fvfenicsx import catalog
from helpers import COMM, distorted, integral, largest, moved, nodal_error

VORONOI = fv.VertexCentered("voronoi")


@pytest.fixture(scope="module")
def domain():
    sheared = moved(distorted(2, 5, seed=3), lambda x: x @ [[1, 0], [0.6, 0.5]])
    domain = fv.refine(fv.Problem(sheared), [], scheme=VORONOI).domain
    corners = domain.grid.x[domain.grid.cells]
    arms = np.roll(corners, 1, axis=1) - corners, np.roll(corners, 2, axis=1) - corners
    assert largest(-(arms[0] * arms[1]).sum(axis=2) / domain.grid.volumes[:, None]) > 0.5
    return domain


def bowl(x):
    return 1 - x[0] ** 2 - x[1] ** 2


def test_a_bowl_is_exact_at_the_vertices_and_its_flux_balances(domain):
    """Only true Voronoi faces and volumes give that."""
    case = catalog.manufactured(domain, bowl)
    solution = fv.solve(case.problem, VORONOI)
    assert nodal_error(solution.u, bowl) < 1e-10
    flux = solution.flux()
    assert integral((ufl.div(flux) - 4) ** 2 * ufl.dx) < 1e-18
    for kind in "minimized", "direct":
        estimate = fv.estimate(solution, fv.Equilibrated(kind))
        assert estimate.guaranteed and case.error(solution) <= estimate.total
    with pytest.raises(fv.InputError, match="without obtuse"):
        fv.nonconformity(solution, fv.Goal(fv.Outflow("left")))


@pytest.mark.parametrize("diffusion", [0.02, 0.02 * np.eye(2)], ids=["scalar", "tensor"])
def test_a_boundary_layer_is_exact_at_the_vertices(domain, diffusion):
    def layer(x, exp=ufl.exp):
        return exp((x[0] - 1.6) / 0.02)

    problem = fv.Problem(domain, diffusion=diffusion, velocity=(1, 0), bcs=[fv.Dirichlet(layer)])
    assert nodal_error(fv.solve(problem, VORONOI).u, lambda x: layer(x, np.exp)) < 1e-8


def test_a_uniform_state_decays_uniformly(domain):
    problem = fv.Problem(domain, reaction=2, initial=1)
    u = fv.evolve(problem, 0.5, step=0.02, scheme=VORONOI, progress=False).solution.u
    assert largest(u.x.array) == pytest.approx(-largest(-u.x.array), rel=1e-9)
    assert largest(u.x.array) == pytest.approx(np.exp(-1), rel=2e-3)


def test_diffusion_on_dual_cells_is_that_of_the_nearest_vertex(domain):
    def values(x, sin=ufl.sin):
        return 3 ** (2 * sin(31 * x[0] + 17 * x[1]))

    bcs, diffusion = [fv.Dirichlet(0)], fv.OnDualCells(values, "voronoi")
    problem = fv.Problem(domain, diffusion=diffusion, source=1, bcs=bcs)
    solution = fv.solve(problem, VORONOI)
    equation, _ = solution.where_cellwise()
    fine, sites = equation.domain.grid, np.vstack(COMM.allgather(domain.grid.x))
    for corner in 0.97 * np.eye(3) + 0.01:
        nearest = ((corner @ fine.x[fine.cells])[:, None] - sites) ** 2
        expected = values(sites[nearest.sum(axis=2).argmin(axis=1)].T, np.sin)
        assert fine.read(equation.diffusion)[:, 0] == pytest.approx(expected)
    assert integral(1 * equation.domain.ds()) == pytest.approx(integral(1 * domain.ds()))

    # For f = 1, |||u - u_h|||^2 = E - (2 (1, u_h) - |||u_h|||^2), with one E for all u_h.
    brackets = []
    for each in solution, fv.solve(problem, fv.Galerkin("harmonic")):
        estimate = fv.estimate(each)
        gained = 2 * integral(each.u * ufl.dx) - each.energy_norm() ** 2
        brackets.append((gained + estimate.lower**2, gained + estimate.total**2))
        assert estimate.guaranteed and estimate.total < 1.5 * estimate.lower
    assert np.max(brackets, axis=0)[0] <= np.min(brackets, axis=0)[1]
    with pytest.raises(fv.InputError, match="reach further"):
        fv.estimate(solution, fv.Equilibrated("direct"))


def test_the_picture_has_the_true_cells(domain):
    solution = fv.solve(catalog.manufactured(domain, bowl).problem, VORONOI)
    x, y, shown = (image[::9, ::9].ravel() for image in drawn(fv.plot_dual_cells, solution, pixels))
    sites = np.vstack(COMM.allgather(domain.grid.x)).T
    nearest = np.hypot(x[:, None] - sites[0], y[:, None] - sites[1]).argmin(axis=1)
    assert np.nanmax(np.abs(shown - bowl(sites[:, nearest]))) < 1e-9
