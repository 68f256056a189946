"""Every Donald cell balances, and a flow of higher degree serves as a velocity."""

import functools
import itertools

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, TENSORS, distorted, integral, largest, per_cell, rate, wave
from polynomials import power

long = pytest.mark.long
QUADRATIC = fv.VertexCentered(degree=2)
ENDS = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]


def donald_defects(mesh, flux, source, degree):
    """The source less the outflow of each inner Donald cell, by rules on its sub-simplices."""
    dim, count = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
    cells, corners = np.arange(count, dtype=np.int32), mesh.geometry.x[mesh.geometry.dofmaps[0]]
    corners, kinds = corners[:count, :, :dim], ["interval", "triangle", "tetrahedron"]
    orders = list(itertools.permutations(range(dim + 1)))
    # A vertex, the middle of an edge, and so on up to the cell's centre.
    chains = np.cumsum(np.eye(dim + 1)[orders], axis=1) / np.arange(1, dim + 2)[:, None]

    def means(field, pieces):
        points, weights = basix.make_quadrature(basix.CellType[kinds[pieces.shape[1] - 2]], degree)
        points = np.column_stack([1 - points.sum(axis=1), points]) @ pieces
        sampled = fem.Expression(field, points.reshape(-1, dim + 1)[:, 1:].copy()).eval(mesh, cells)
        sampled = sampled.reshape(count, len(pieces), len(weights), len(field))
        return np.einsum("kpqc,q->kpc", sampled, weights / weights.sum())

    pieces = chains @ corners[:, None]
    edges = pieces[:, :, 1:] - pieces[:, :, :1]
    outward = np.linalg.inv(edges).sum(axis=3)  # the dual face's area over d times the volume
    amounts = means(ufl.as_vector([source]), chains)[..., 0]
    amounts -= dim * (means(flux, chains[:, 1:]) * outward).sum(axis=2)
    amounts *= np.abs(np.linalg.det(edges)) / (2, 6)[dim - 2]
    vertices = np.concatenate(COMM.allgather(pieces[:, :, 0].reshape(-1, dim)))
    vertices, numbers = np.unique(vertices.round(9), axis=0, return_inverse=True)
    sums = np.bincount(numbers.ravel(), np.concatenate(COMM.allgather(amounts.ravel())))
    return sums[(np.abs(vertices - 0.5) < 0.49).all(axis=1)]


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), *(pytest.param(*case, marks=long) for case in [(2, 4), (3, 3)])]
)
def test_every_donald_cell_balances_with_the_true_flux(dim, degree):
    domain, tensor, b = distorted(dim, 3), TENSORS[dim], (1.0, 0.5, 0.2)[:dim]
    f = power(degree)(ufl.SpatialCoordinate(domain.mesh))
    problem = fv.Problem(
        domain, diffusion=tensor, velocity=b, reaction=3, source=f, bcs=[fv.Dirichlet(0)]
    )
    u = fv.solve(problem, fv.VertexCentered(upwind="central", degree=degree)).u
    flux = -ufl.as_matrix(tensor) * ufl.grad(u) + ufl.as_vector(b) * u
    defects = donald_defects(domain.mesh, flux, f - 3 * u, degree)
    assert defects == pytest.approx(np.zeros(2**dim), abs=1e-10)


def velocity(flow, domain=None):
    return fv.Problem(domain or flow.problem.domain, velocity=flow).equation.velocity


@pytest.mark.parametrize(
    ("dim", "scheme"), [(2, QUADRATIC), pytest.param(3, fv.Galerkin(degree=2), marks=long)]
)
def test_the_linear_flux_of_a_quadratic_is_exact(dim, scheme):
    case = catalog.manufactured(distorted(dim, 2), power(2))
    flow = fv.solve(case.problem, scheme)
    finer = fv.refine(case.problem).domain
    for solution, domain in (flow, finer), (fv.as_solution(case.problem, flow.u), None):
        b = velocity(solution, domain)
        x = ufl.SpatialCoordinate(b.function_space.mesh)
        assert integral((b + ufl.grad(power(2)(x))) ** 2 * ufl.dx) < 1e-18


@long
@pytest.mark.parametrize(("degree", "order"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("convection", ["conservative", "advective"])
def test_the_total_flux_converges(degree, order, convection):
    errors = []
    for count in 4, 8:
        case = catalog.manufactured(
            distorted(2, count), wave, velocity=(3, 1), convection=convection
        )
        b = velocity(fv.solve(case.problem, fv.VertexCentered(degree=degree)))
        u = wave(ufl.SpatialCoordinate(case.problem.domain.mesh))
        errors.append(
            integral((b + ufl.grad(u) - ufl.as_vector([3, 1]) * u) ** 2 * ufl.dx(degree=6))
        )
    assert rate(np.sqrt(errors)) > order - 0.2


@functools.cache
def pumped():
    pump = fv.Well((0.6, 0.4), -0.5, 0.05)
    return fv.solve(fv.Problem(distorted(2, 4), source=0, bcs=ENDS, wells=[pump]), QUADRATIC)


def test_facet_fluxes_balance_each_cell_and_agree_between_neighbours():
    flow, grid = pumped(), pumped().problem.domain.grid
    fluxes, (place,) = flow.facet_fluxes(), flow.equation.footprints
    assert largest(np.abs(fluxes + grid.across(fluxes))[grid.neighbours >= 0]) < 1e-12
    sources = np.bincount(place.cells, place.rates.sum(axis=1), grid.count)
    assert fluxes.sum(axis=1) == pytest.approx(sources, abs=1e-10)
    assert per_cell(ufl.div(velocity(flow)), grid.mesh) == pytest.approx(sources, abs=1e-10)
    assert integral(ufl.div(flow.flux()) * ufl.dx) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    "scheme",
    [QUADRATIC, *(pytest.param(s, marks=long) for s in (fv.VertexCentered(), fv.Mixed()))],
    ids=["degree 2", "degree 1", "mixed"],
)
def test_a_uniform_concentration_is_carried_unchanged(scheme):
    flow = pumped()
    problem = fv.Problem(flow.problem.domain, diffusion=0.01, velocity=flow, bcs=ENDS[:1])
    plume = fv.solve(problem, scheme)
    assert largest(np.abs(plume.values - 1)) < 1e-9
    assert plume.outflow("right") == pytest.approx(flow.outflow("right"))
    assert plume.budget().wells == pytest.approx((-0.5,))


@long
@pytest.mark.parametrize("degree", [1, 2])
def test_transport_in_a_flow_is_bounded_in_any_datum(degree):
    """The potential x y gives the velocity -(y, x) exactly. It runs along `x^2 - y^2`."""
    domain, totals = distorted(2, 4), []
    potential = fv.Problem(domain, bcs=[fv.Dirichlet(lambda x: x[0] * x[1])])
    x, flow = ufl.SpatialCoordinate(domain.mesh), fv.solve(potential, QUADRATIC)
    profile = ufl.sin(x[0] ** 2 - x[1] ** 2)
    for datum in 0.0, 1e6:
        u = profile + fem.Constant(domain.mesh, datum)
        source = -ufl.div(ufl.grad(profile))
        problem = fv.Problem(domain, velocity=flow, source=source, bcs=[fv.Dirichlet(u)])
        plume = fv.solve(problem, fv.VertexCentered(degree=degree))
        error = np.sqrt(integral(ufl.grad(u - plume.u) ** 2 * ufl.dx(degree=10)))
        estimate = fv.estimate(plume)
        assert estimate.guaranteed and error <= estimate.total <= 1.5 * error
        totals.append(estimate.total)
    assert totals[1] == pytest.approx(totals[0], rel=0.05)
