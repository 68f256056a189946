"""Wells, and computed flows as velocities."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.model.overlap import cylinder_overlap, disc_overlap
from helpers import (
    COMM,
    HALVES,
    bracketed_run,
    cube,
    distorted,
    integral,
    largest,
    nodal_error,
    value_at,
)

WALLS = ["left", "right"]


def place(dim, x, y):
    return (x, y) if dim == 2 else ((x, y, 0), (x, y, 1))


def test_overlaps_match_counting_points():
    random = np.random.default_rng(0)
    for dim in (2, 3):
        cells = random.uniform(-1.6, 1.6, (12, dim + 1, dim))
        points = random.dirichlet([1] * (dim + 1), 200_000) @ cells
        inside = (points[..., :2] ** 2).sum(axis=2) < 1
        inside &= (dim == 2) | (np.abs(points[..., -1] - 0.4) < 0.4)
        sizes = np.abs(np.linalg.det(cells[:, 1:] - cells[:, :1])) / (2 if dim == 2 else 6)
        found = disc_overlap(cells) if dim == 2 else cylinder_overlap(cells, 0.8)
        assert found / sizes == pytest.approx(inside.mean(axis=1), abs=4e-3)


def test_overlaps_sum_to_the_volume_of_the_well(dim):
    grid = distorted(dim, 4).grid
    cells = (grid.x[grid.cells] - [0.5, 0.45, 0.2][:dim]) / 0.3
    found = disc_overlap(cells) if dim == 2 else cylinder_overlap(cells, 1.5)
    assert COMM.allreduce(found.sum()) == pytest.approx(np.pi * (1 if dim == 2 else 1.5), rel=1e-10)


@pytest.mark.parametrize("radius", [None, 1e-3, 0.3])
@pytest.mark.parametrize("spot", [(0.5, 0.5), (0.5, 0.3), (0.37, 0.21), (0.5, 0), (0, 0)], ids=str)
def test_a_well_is_counted_once_wherever_it_is(dim, spot, radius):
    well = fv.Well(place(dim, *spot), -3, radius)
    solution = fv.solve(fv.Problem(cube(dim, 4), bcs=[fv.Dirichlet(0, WALLS)], wells=[well]))
    assert solution.outflow() == pytest.approx(-3, rel=1e-12)
    if radius != 0.3:  # the lever rule, by testing the equation with x
        assert solution.outflow("right") == pytest.approx(-3 * spot[0], abs=3 * (radius or 1e-8))


def test_a_slanted_well_obeys_the_lever_rule():
    well = fv.Well(((0.1, 0.2, 0.9), (0.7, 0.6, 0.1)), 2)
    solution = fv.solve(fv.Problem(distorted(3, 4), bcs=[fv.Dirichlet(0, WALLS)], wells=[well]))
    assert solution.outflow("right") == pytest.approx(2 * 0.4)


def thiem(dim, radius):
    """A unit rate on a disc: a paraboloid inside, a logarithm outside."""
    centre = 0.43, 0.52

    def exact(x):
        squared = ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2
        return ufl.conditional(squared < 1, 1 - squared, -ufl.ln(ufl.max_value(squared, 1))) / (
            4 * np.pi
        )

    def error(solution):
        difference = exact(ufl.SpatialCoordinate(solution.problem.domain.mesh)) - solution.u
        return np.sqrt(integral(ufl.grad(difference) ** 2 * ufl.dx(degree=15)))

    walls = WALLS + (["bottom", "top"] if dim == 2 else ["front", "back"])
    wells = [fv.Well(place(dim, *centre), 1, radius)]
    return catalog.Case(
        fv.Problem(cube(dim, 4), bcs=[fv.Dirichlet(exact, walls)], wells=wells), error
    )


def test_a_well_with_a_radius_has_a_guaranteed_bound(dim):
    rows = bracketed_run(thiem(dim, 0.02 if dim == 2 else 0.1), max_dofs=3000)
    assert rows[-1, 2] < (1.2 if dim == 2 else 2)


def test_a_point_well_has_no_bound_and_adapt_ends():
    problem = fv.Problem(cube(2, 4), bcs=[fv.Dirichlet(0)], wells=[fv.Well((0.5, 0.5), 1)])
    with pytest.warns(fv.Notice, match="except at a singularity.*no radius"):
        result = fv.adapt(problem, rtol=0.05, progress=False)
    assert not result.converged and not result.estimate.guaranteed
    assert result.solution.dofs < 5000
    # The Green's function of the square, by its series.
    odd = np.pi * np.arange(1, 60, 2)
    green = (
        2 * np.sin(odd / 2) ** 2 * np.sinh(odd / 4) * np.sinh(odd / 2) / (odd * np.sinh(odd))
    ).sum()
    assert value_at(result.solution.u, (0.25, 0.5)) == pytest.approx(green, rel=0.01)


@pytest.mark.parametrize(
    ("dim", "well", "message"),
    [
        (2, lambda: fv.Well((1.5, 0.5), 1), r"well at \(1.5, 0.5\) lies outside"),
        (3, lambda: fv.Well(((0.5, 0.5, 0.5), (0.5, 0.5, 1.1)), 1), "outside the domain"),
        (3, lambda: fv.Well((0.5, 0.5), 1), "needs a segment"),
        (3, lambda: fv.Well((0.5, 0.5, 0.5), 1), "or a segment"),
        (2, lambda: fv.Well((0.5, 0.5), float("nan")), "rate is nan"),
        (2, lambda: fv.Well((0.5, 0.5), 1, 0), "radius is 0"),
    ],
)
def test_bad_wells_are_refused(dim, well, message):
    with pytest.raises(fv.InputError, match=message):
        fv.Problem(cube(dim, 2), wells=[well()])


def flow_with_wells(dim):
    wells = [fv.Well(place(dim, 0.7, 0.4), -0.4, 0.05), fv.Well(place(dim, 0.3, 0.6), 0.1, 0.05)]
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    domain = cube(dim, 8 if dim == 2 else 4, regions=HALVES)
    return fv.solve(
        fv.Problem(domain, diffusion={"west": 1, "east": 5}, bcs=bcs, wells=wells)
    ), wells


@pytest.mark.parametrize("dual", ["donald", "voronoi"])
@pytest.mark.long_in_3d
def test_a_uniform_concentration_stays_uniform(dim, dual):
    flow, wells = flow_with_wells(dim)

    def transport(domain):
        bcs = [fv.Dirichlet(1, "left")]
        return fv.Problem(domain, diffusion=0.01, velocity=flow, wells=wells, bcs=bcs)

    first = transport(flow.problem.domain)
    later = [fv.refine(first), transport(fv.refine(flow.problem).domain)]
    for problem in [first, *later] if (dim, dual) != (3, "voronoi") else [first]:
        solution = fv.solve(problem, fv.VertexCentered(dual))
        assert nodal_error(solution.u, lambda x: 1) < 1e-9
        assert solution.outflow("right") == pytest.approx(flow.outflow("right"))


@pytest.mark.filterwarnings("ignore:upwinding spreads:fvfenicsx.Notice")
def test_a_plume_is_non_negative_conserved_and_bounded(dim):
    flow, _ = flow_with_wells(dim)
    domain, inlet = flow.problem.domain, fv.Dirichlet(lambda x: x[1] * (1 - x[1]), "left")
    solution = fv.solve(fv.Problem(domain, diffusion=1e-3, velocity=flow, bcs=[inlet]))
    assert largest(-solution.u.x.array) <= 1e-9
    taken = integral(solution.equation.loss * solution.u * ufl.dx)
    assert 0 < taken < 0.4 * 0.25
    assert solution.outflow() + taken == pytest.approx(0, abs=1e-12)
    estimate = fv.estimate(solution)
    assert estimate.guaranteed, estimate.reason


def test_a_flow_on_an_unrelated_mesh_is_refused():
    with pytest.raises(fv.InputError, match="Solution on another mesh"):
        fv.Problem(cube(2, 8), velocity=flow_with_wells(2)[0])


def test_the_dispersion_tensor_has_its_eigenvalues(dim):
    b = np.array([3.0, 4.0, 0.0][:dim])
    problem = fv.Problem(cube(dim, 1), diffusion=fv.Dispersion(2, 0.2, molecular=0.01), velocity=b)
    tensor = problem.equation.diffusion
    for direction, expected in (b / 5, 10.01), (np.array([-0.8, 0.6, 0][:dim]), 1.01):
        unit = ufl.as_vector(direction.tolist())
        assert integral(ufl.dot(unit, tensor * unit) * problem.domain.dx()) == pytest.approx(
            expected
        )
