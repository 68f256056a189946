"""`upwind="limited"` in steady problems, and the notice that names it."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.schemes.limited.acceleration import Anderson
from helpers import COMM, adapt_quietly, cube, distorted, l2_error, largest, nodal_error, rate, wave

LIMITED = fv.VertexCentered(upwind="limited")
SKEW = np.array([1, -0.6, 0.3])
SLACK = 1e-8  # of the range


def step_at(datum=0.0):
    return fv.Dirichlet(lambda x: datum + ufl.conditional(x[1] > 0.7, 1, 0))


def tensor(dim, along, across):
    return along * np.outer(SKEW[:dim], SKEW[:dim]) + across * np.eye(dim)


def assert_within(solution, low, high):
    assert solution.imbalance() < 1e-9
    assert largest(low - solution.values) < SLACK and largest(solution.values - high) < SLACK


def plume(degrees, count=100, comm=COMM):
    """Problem 4 of MT3DMS, and the points on its axis at some distances from the source."""
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    problem = fv.Problem(
        catalog.box(count, count, upper=(1000, 1000), comm=comm),
        diffusion=fv.Dispersion(2, 0.2),
        velocity=0.14 * along,
        wells=fv.Well((200, 200), 0.01, concentration=1000),
        storage=0.14,
    )
    return problem, lambda distances: 200 + np.outer(distances, along)


@pytest.mark.parametrize(
    ("degrees", "distances", "error"),
    [(45, [141.42, 565.69, 1000], 0.12), (0, [565.69, 750], 0.12), (23, [565.69, 750], 0.14)],
    ids=["45", "0", "23"],
)
def test_a_plume_keeps_its_crest(degrees, distances, error):
    problem, axis = plume(degrees)
    solution, z = fv.solve(problem, LIMITED), np.array(distances) / 4
    bessel = np.sqrt(np.pi / (2 * z)) * (1 - 1 / (8 * z))  # exp(z) K0(z), to 1e-4
    exact = 10 / (2 * np.pi * 0.14 * np.sqrt(0.4)) * bessel
    assert solution.at(axis(distances)) == pytest.approx(exact, rel=error)
    assert_within(solution, 0, np.inf)
    assert abs(solution.budget().defect) < 1e-8


@pytest.mark.long
def test_a_plume_in_time():
    problem, axis = plume(45)
    solution = fv.evolve(problem, 1000, step=5, scheme=LIMITED, progress=False).solution
    # Wilson and Miller's formula.
    assert solution.at(axis([141.42, 565.69])) == pytest.approx([3.7756, 1.8927], rel=0.12)
    # The middle of the front, where a lag of one cell costs 13%.
    assert solution.at(axis([1000])) == pytest.approx([0.71204], rel=0.15)
    assert_within(solution, 0, np.inf)


def test_ranks_agree():
    points = [(500, 300), (700, 450)]
    values = [fv.solve(plume(23, 30, c)[0], LIMITED).at(points) for c in (COMM, MPI.COMM_SELF)]
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize("near", [1e-4, 1e-8])
def test_a_stall_near_the_solution_leaves_it_unchanged(dim, near, monkeypatch):
    """Round-off decides whether the last digits stall, so here they are made to."""
    domain = distorted(dim, 12 if dim == 2 else 4)
    problem = fv.Problem(domain, diffusion=1e-2, velocity=SKEW[:dim], bcs=step_at())
    settled, step, idle = fv.solve(problem, LIMITED).values, Anderson.step, []

    def stalling(self, x, change):
        if len(idle) < 70 and (idle or largest(np.abs(change)) < near):
            idle.append(x)
            return x
        return step(self, x, change)

    monkeypatch.setattr(Anderson, "step", stalling)
    assert largest(np.abs(fv.solve(problem, LIMITED).values - settled)) < SLACK
    assert len(idle) == 70


@pytest.mark.parametrize(
    ("speed", "along", "across", "reaction"),
    [(1, 0, 1e-8, 0), (1e-9, 1, 1e-3, 0), (1e-9, 0, 1e-6, 1)],
    ids=["convection", "anisotropy", "reaction"],
)
def test_no_new_extrema_on_a_distorted_mesh(dim, speed, along, across, reaction):
    problem = fv.Problem(
        distorted(dim, 16 if dim == 2 else 5),
        diffusion=tensor(dim, along, across),
        velocity=speed * SKEW[:dim],
        reaction=reaction + 1e-12,
        source=1000 * (reaction + 1e-12),
        bcs=step_at(1000),
    )
    central = fv.VertexCentered(upwind="central")
    assert largest(np.abs(central.solve(problem, None, None).values - 1000.5)) > 0.501
    assert_within(fv.solve(problem, LIMITED), 1000, 1001)
    assert fv.monotonicity(problem, LIMITED) and not fv.monotonicity(problem, central)


def test_linear_functions_are_exact(dim):
    slope = np.array([0.6, 1.0, 0.0])  # across the flow, so that no source helps
    problem = fv.Problem(
        distorted(dim, 12 if dim == 2 else 4),
        diffusion=tensor(dim, 1e-2, 1e-4),
        velocity=SKEW[:dim],
        bcs=fv.Dirichlet(lambda x: 0.6 * x[0] + x[1]),
    )
    assert nodal_error(fv.solve(problem, LIMITED).u, lambda x: slope @ x) < 1e-8


def smooth(count):
    return catalog.manufactured(
        distorted(2, count), wave, diffusion=1e-3, velocity=lambda x: (1 + x[1], 0.5)
    )


def test_second_order_and_the_bound():
    cases = [smooth(count) for count in (12, 48)]
    solutions = [fv.solve(case.problem, LIMITED) for case in cases]
    assert rate([l2_error(solution, wave) for solution in solutions]) / 2 > 1.8
    estimate = fv.estimate(solutions[0])
    assert estimate.guaranteed and estimate.total >= cases[0].error(solutions[0])


@pytest.mark.long
def test_the_other_estimates_and_adapt():
    case = catalog.tanh_layer(1e-2, 0.05)
    result = adapt_quietly(case.problem, scheme=LIMITED, rtol=0.1)
    assert result.converged and result.estimate.guaranteed
    assert case.error(result.solution) <= result.estimate.total
    solution = fv.solve(catalog.tanh_layer(1e-2, 0.05, cube(2, 9)).problem, LIMITED)
    assert fv.estimate(solution, fv.Residual()).parts["upwind"] > 0
    solution.flux()
    # The layer is odd about the middle.
    goal = fv.estimate(solution, fv.Goal(lambda u, _: u * ufl.dx))
    assert goal.interval[0] <= 0.5 <= goal.interval[1]


@pytest.mark.long
@pytest.mark.parametrize(
    "data",
    [
        {"diffusion": lambda x, u: 1e-3 * (1 + 10 * u**2), "velocity": SKEW[:2]},
        {"diffusion": 1e-4, "velocity": SKEW[:2], "source": lambda x, u: -3 * u / (0.01 + u)},
        {"diffusion": 1e-3, "velocity": lambda x, u: (1, -u / 2)},
    ],
    ids=["diffusion", "uptake", "shock"],
)
def test_nonlinear_data(data):
    assert_within(fv.solve(fv.Problem(distorted(2, 16), bcs=step_at(), **data), LIMITED), 0, 1)


@pytest.mark.long_in_3d
@pytest.mark.parametrize("half", [1e-2, 1e-3])
def test_a_saturating_uptake_settles_at_second_order(dim, half):
    """A fall to the first order would give a `Notice`, and so fail."""
    for count in (10, 16) if dim == 2 else (5,):
        problem = fv.Problem(
            distorted(dim, count),
            diffusion=1e-3,
            velocity=SKEW[:dim],
            source=lambda x, u: -2 * u / (half + u),
            bcs=step_at(),
        )
        assert_within(fv.solve(problem, LIMITED), 0, 1)


@pytest.mark.long
@pytest.mark.parametrize("convection", ["conservative", "advective"])
def test_a_computed_flow_with_wells_and_a_robin_inlet(convection):
    domain = distorted(2, 16)
    heads = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    wells = [fv.Well((0.3, 0.4), 0.2, 0.05, 2.0), fv.Well((0.7, 0.6), -0.3, 0.05)]
    problem = fv.Problem(
        domain,
        diffusion=fv.Dispersion(0.02, 0.001, 1e-6),
        velocity=fv.solve(fv.Problem(domain, bcs=heads, wells=wells)),
        bcs=fv.Robin(1, 1, "left"),
        wells=wells,
        convection=convection,
    )
    solution = fv.solve(problem, LIMITED)
    assert_within(solution, 1, 2)
    assert abs(solution.budget().defect) < 1e-8


@pytest.mark.parametrize("options", [{"degree": 2}, {"dual": "voronoi"}], ids=["degree", "dual"])
def test_refusals(options):
    with pytest.raises(fv.InputError, match='"limited" needs degree=1 and dual="donald"'):
        fv.VertexCentered(upwind="limited", **options)


def test_spreading_across_the_flow_is_reported():
    with pytest.warns(fv.Notice, match='upwinding spreads.*upwind="limited"'):
        fv.solve(plume(45, 50)[0])


def test_a_resolved_plume_and_an_outflow_layer_are_not():
    fv.solve(catalog.smith_hutton(1e-2, 40))
    ends = [fv.Dirichlet(0, "left"), fv.Dirichlet(1, "right")]
    fv.solve(fv.Problem(cube(2, 8), diffusion=1e-4, velocity=(1, 0), bcs=ends))
