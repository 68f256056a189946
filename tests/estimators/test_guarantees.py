"""No claim is false on data with steps, kinks and peaks inside cells. See `tests/studies`."""

from math import pi

import numpy as np
import pytest
import ufl

from studies.frame import random_frame
from studies.kinds import KINDS, QUICK, Kind
from studies.ode import edges_between, solve_ode
from studies.piecewise import owned_corners, piecewise
from studies.quadrature import cone_rule, panels, slab_rule
from studies.shapes import SHAPES
from studies.study import CLOSE, ERROR_TOLERANCE, EXTRA_POINTS, draw, run, true_error

QUICK_SEEDS = 6
LEAST_GUARANTEED = 0.95


def check(kind, sample):
    outcomes = [run(kind, seed, degree) for seed, degree in sample]
    false = [str(outcome) for outcome in outcomes if outcome.false]
    assert not false, "\n".join(false)
    withheld = [str(outcome) for outcome in outcomes if outcome.withheld]
    assert len(withheld) <= (1 - LEAST_GUARANTEED) * len(sample), "\n".join(withheld)


@pytest.mark.parametrize("kind", QUICK, ids=str)
def test_claims_are_true_and_guaranteed(kind):
    check(kind, [(seed, 1) for seed in range(QUICK_SEEDS)])


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_claims_are_true_and_guaranteed_for_every_kind_and_degree(kind):
    """A sample. `python -m studies`, in `tests`, runs the whole study."""
    check(kind, kind.sample)


def test_the_study_has_two_thousand_problems():
    assert sum(kind.count for kind in set(KINDS)) >= 2000


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_oracle_agrees_with_a_finer_one(kind):
    for seed in range(2):
        trial = draw(kind, seed)
        near = trial.exact or (lambda y: y[:, -1] * np.sin(3 * y[:, 0]))
        u_h = trial.frame.interpolate(near, ("P", 1 + seed))
        u_h.x.array[:] *= 0.999 * trial.frame.head
        first, used, finer = (true_error(trial, u_h, n)[0] for n in (0, EXTRA_POINTS, 5))
        assert first == pytest.approx(finer, rel=CLOSE / 2, abs=0)
        assert used == pytest.approx(finer, rel=ERROR_TOLERANCE, abs=0)


def unit_box(dim, element=("P", 1), values=lambda y: y[:, 0]):
    frame = random_frame(np.random.default_rng(4), dim, most=2)
    function = frame.interpolate(values, element)
    return frame, function, piecewise(frame, function)


def test_the_rules_integrate_a_slab_and_a_ball(dim):
    corners = unit_box(dim)[2].corners
    _, y, weights = slab_rule(corners, [0.37], 4, 3)
    assert np.vdot(weights, (y[..., 0] < 0.37) * y[..., -1] ** 2) == pytest.approx(0.37 / 3)
    centre, radius = np.array([0.45, 0.6, 0.52])[:dim], 0.3
    _, y, weights = cone_rule(corners, centre, radius * np.array([1, 2]), 6)
    inside = np.linalg.norm(y - centre, axis=2) < radius
    volume = {2: pi, 3: 4 * pi / 3}[dim] * radius**dim
    assert np.vdot(weights, inside * y[..., 0]) == pytest.approx(volume * centre[0], rel=1e-4)


@pytest.mark.parametrize("element", [("P", 1), ("P", 4), ("DG", 2)], ids=str)
def test_the_polynomials_are_those_of_dolfinx(dim, element):
    frame, function, u_h = unit_box(dim, element, lambda y: np.sin(5 * y[:, 0] + 3 * y[:, -1]))
    corners = owned_corners(frame.domain.mesh)
    shares = np.arange(1, dim + 2)
    x, cells = shares @ corners / shares.sum(), np.arange(len(corners), dtype=np.int32)
    first = frame.domain.mesh.comm.exscan(len(cells)) or 0
    values = frame.head * u_h(first + cells, frame.local(x)[:, None])
    assert values.ravel() == pytest.approx(function.eval(x, cells).ravel(), abs=1e-8)


def test_the_collocation_solves_convection_with_reaction():
    """`-u'' + u' + 2 u = 2` has the solution `1 + exp(2 s)`, whose flux is `1 - exp(2 s)`."""
    u = solve_ode(edges_between([0.3], 0, 1, 2), lambda s: (1, 1, 2, 2), 2, 1 + np.exp(2))
    s = np.linspace(0, 1, 9)
    assert u(s) == pytest.approx(1 + np.exp(2 * s), rel=1e-12)
    assert u(s, slope=True) == pytest.approx(2 * np.exp(2 * s), rel=1e-11)
    assert u.outflow == pytest.approx(1 - np.exp(2), rel=1e-12)


def test_the_collocation_gives_the_potential_of_a_ball(dim):
    radius = 0.003
    edges = edges_between(radius * 2.5 ** np.arange(9), 0, 2, 4)
    u = solve_ode(edges, lambda r: (1, 0, 0, r < radius), 0, power=dim - 1)
    r = np.geomspace(1e-5, 2, 30)
    assert u(r, slope=True) == pytest.approx(-r / dim * np.minimum(radius / r, 1) ** dim, 1e-9, 0)


@pytest.mark.parametrize("name", [name for name, shape in SHAPES.items() if shape.masses])
def test_the_integrals_of_the_shapes(name):
    shape = SHAPES[name]
    _, t, weights = panels(np.zeros(1), np.full(1, 7.0), np.array(shape.breaks), 20)
    values = shape.value(t)
    masses = [np.vdot(weights, values * shell) for shell in (2, 2 * pi * t, 4 * pi * t**2)]
    assert masses == pytest.approx(shape.masses)
    assert 2 * np.vdot(weights, values**2) == pytest.approx(shape.squared)
    for z in np.array([0.005, 2.7]):
        assert 2 * np.vdot(weights, values * np.cos(z * t)) == pytest.approx(shape.transform(z))


@pytest.mark.parametrize("name", SHAPES)
def test_each_spelling_is_its_shape(name):
    shape, t = SHAPES[name], ufl.SpatialCoordinate(unit_box(2)[0].domain.mesh)[0]
    points = np.linspace(-2.05, 2.15, 15)
    for spell in shape.spellings.values():
        assert [spell(t, t**2)((s, 0.0)) for s in points] == pytest.approx(shape.value(points))


@pytest.mark.parametrize("data", ["dirichlet", "neumann", "robin"])
def test_the_series_agrees_with_its_sum_at_points(data):
    """The identity on the top, against plain quadrature of the gradient of the series."""
    trial = max(
        (draw(Kind("patches", data, "peak", "exp", 2, "vertex"), seed) for seed in range(10)),
        key=lambda trial: trial.parameters["feature"].width,
    )
    feature, height, transfer = trial.parameters.values()
    u_h = trial.frame.interpolate(lambda y: y[:, 1] * np.sin(3 * y[:, 0]), ("P", 2))
    u_h.x.array[:] *= trial.frame.head
    u_h = piecewise(trial.frame, u_h)
    _, s, steps = panels(np.zeros(1), np.ones(1), np.linspace(0, 1, 60), 12)
    waves = pi * np.arange(1, 100)
    series = 2 * np.cos(np.outer(waves, s)) @ (steps * feature.value(s)).ravel() * height
    mean = height * feature.mass
    if data != "dirichlet":
        series *= (transfer or 1) / (waves / np.tanh(waves) + transfer)
        mean *= (transfer or 1) / (1 + transfer)
    cells, y, weights = slab_rule(u_h.corners, np.linspace(0, 1, 20), 6, 24)
    x, z = (y[..., axis, None] * waves for axis in (0, 1))
    slopes = series * waves / np.sinh(waves)
    gradient = -(np.sin(x[:, :1]) * np.sinh(z)) @ slopes, (np.cos(x[:, :1]) * np.cosh(z)) @ slopes
    squared = np.vdot(weights, (gradient[0] - u_h(cells, y, 0)) ** 2)
    squared += np.vdot(weights, (mean + gradient[1] - u_h(cells, y, 1)) ** 2)
    cells, facets = u_h.side(1, 1)
    owners, y, weights = slab_rule(facets, np.linspace(0, 1, 60), 8, 1)
    top = mean + np.cos(y[..., :1] * waves) @ series
    squared += transfer * np.vdot(weights, (top - u_h(cells[owners], y)) ** 2)
    assert trial.error(u_h, 0) == pytest.approx([np.sqrt(squared)] * 2, rel=1e-5)
