"""Proven intervals for the value at a point."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.estimators.goals import radial
from helpers import HALVES, TENSORS, adapt_quietly, cube, distorted, moved, wave

LONG = pytest.mark.long
MIDDLE = 0.0736713532814  # of the unit square under a unit load, by its Fourier series
CUBIC = fv.Galerkin(degree=3)


def width(problem, point, exact, scheme=None):
    solution = fv.solve(problem, scheme or fv.VertexCentered())
    estimate = fv.estimate(solution, fv.Goal(fv.PointValue(point)))
    assert estimate.guaranteed, estimate.reason
    assert estimate.interval[0] <= exact <= estimate.interval[1]
    assert estimate.value == solution.at(point)
    return estimate.total


@pytest.mark.parametrize("decay", [1e-12, 1.0, radial.MOST_DECAY])
def test_the_potential_has_the_mass_and_the_integral_that_bessel_functions_give(dim, decay):
    def mean(r):
        k = np.sqrt(decay) * r
        return np.i0(k) if dim == 2 else np.sinh(k) / k

    def tested(f):
        points, weights = np.polynomial.legendre.leggauss(80)
        return weights @ [f(t * t) * t ** (2 * dim - 1) for t in (points + 1) / 2]

    psi = radial.Potential.of(dim, decay)
    assert psi.mass == pytest.approx(tested(lambda r: (1 - r * r) ** radial.POWER * mean(r)))
    assert psi.integral(np.ones(1)) == pytest.approx(tested(lambda r: float(psi(r * r))))
    # The identity, for u = r^2.
    weighted = tested(lambda r: (1 - r * r) ** radial.POWER * r * r)
    assert weighted + psi.integral(np.array([-2 * dim, decay])) == pytest.approx(0, abs=1e-13)


@pytest.mark.long
def test_the_middle_of_the_square_to_a_ten_thousandth():
    def check(_, estimate):
        assert estimate.interval[0] <= MIDDLE <= estimate.interval[1]

    goal, problem = fv.Goal(fv.PointValue((0.5, 0.5))), catalog.unit_load("square").problem
    result = adapt_quietly(problem, rtol=1e-4, estimator=goal, callback=check)
    assert result.converged and result.solution.dofs < 10_000
    assert result.estimate.value == pytest.approx(MIDDLE, rel=1e-4)


@LONG
def test_the_middle_of_the_cube():
    problem = catalog.unit_load("cube").problem
    assert width(problem, (0.5, 0.5, 0.5), 0.0562128328, CUBIC) < 3e-4


@pytest.mark.parametrize(
    "data",
    [
        pytest.param({"diffusion": TENSORS[2], "reaction": 3, "velocity": [2, -1]}, id="all"),
        pytest.param({"diffusion": TENSORS[2]}, id="tensor", marks=LONG),
        pytest.param({"reaction": 200}, id="stiff", marks=LONG),
    ],
)
def test_constant_coefficients_and_a_varying_source(data):
    problem, point = catalog.manufactured(distorted(2, 8), wave, **data).problem, (0.41, 0.57)
    assert width(problem, point, float(wave(point)), CUBIC) < 2e-4


@LONG
def test_a_constant_source_in_a_flow():
    """`-u'' + 2 u' = 1`."""
    bcs = [fv.Dirichlet(lambda x: x[0] / 2 + ufl.exp(2 * x[0]))]
    problem = fv.Problem(cube(2, 8), velocity=[2, 0], source=1, bcs=bcs)
    assert width(problem, (0.5, 0.4), 0.25 + np.e, CUBIC) < 1e-4


def layered(dim, count=4, length=1.0, offset=0.0):
    """The flux is `x - 3/10` for a unit length, and the diffusion falls from 1 to 1/9 at 1/2."""
    domain = moved(cube(dim, count, regions=HALVES), lambda x: offset + length * x)
    bcs = [fv.Dirichlet(1e3, "left"), fv.Neumann(0.7 / length, "right")]
    return fv.Problem(domain, diffusion={"west": 1, "east": 1 / 9}, source=length**-2, bcs=bcs)


def layered_head(x):
    drop = x**2 / 2 - 0.3 * x
    return 1e3 - (drop if x < 0.5 else 9 * drop + 8 * 0.025)


@pytest.mark.parametrize("point", [(0.5, 0.4), (0.5, 0.0), (0.3, 1.0), (0.6, 0.1)], ids=str)
def test_on_and_beside_an_interface_and_a_wall_in_map_coordinates(point):
    place = 1e6 + 2e3 * np.array(point)
    assert width(layered(2, 8, 2e3, 1e6), place, layered_head(point[0]), CUBIC) < 1e-4


@LONG
def test_on_an_edge_of_a_box_where_layers_meet():
    assert width(layered(3), (0.5, 0, 1), layered_head(0.5), fv.Galerkin(degree=2)) < 1e-3


@pytest.mark.parametrize("scheme", [fv.CellCentered(), fv.Mixed(), fv.Galerkin()], ids=str)
@LONG
def test_other_schemes(scheme):
    assert width(layered(2, 16), (0.5, 0.4), layered_head(0.5), scheme) < 1e-3


@LONG
def test_pure_neumann_data_gives_the_solution_with_mean_zero():
    problem = fv.Problem(cube(2, 8), source=1, bcs=[fv.Neumann(1, "right")])
    assert width(problem, (0, 0), 1 / 6, CUBIC) < 1e-5


@pytest.mark.parametrize(
    ("data", "point", "reason"),
    [
        ({"diffusion": lambda x: 1 + x[0]}, (0.5, 0.5), "not constant"),
        ({"diffusion": {"west": 1, "east": TENSORS[2]}}, (0.5, 0.4), "not constant"),
        ({}, (0.0, 0.4), "lets something through"),
    ],
    ids=["smooth", "unlike", "dirichlet"],
)
def test_without_a_ball_the_reason_is_given(data, point, reason):
    problem = fv.Problem(cube(2, 4, regions=HALVES), source=1, bcs=[fv.Dirichlet(0)], **data)
    estimate = fv.estimate(fv.solve(problem), fv.Goal(fv.PointValue(point)))
    assert estimate.interval is None and reason in estimate.reason
