"""Thin wells, wells at a head and screens through layers, without cells of a well's size."""

import mpmath
import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from aquifers import (
    LAYERS,
    LEVEL,
    RADIUS,
    RATE,
    SIDES,
    SPOT,
    SURFACES,
    TRANSMISSIVITY,
    aquifer,
    beside,
    pumping_test,
    screen,
    thiem,
    thiem_problem,
)
from helpers import adapt_quietly

DISTANCES = np.array([RADIUS, 1, 10, 100, 400])


def test_thiems_drawdown_at_the_screen_and_away_from_it(dim):
    solution = fv.solve(thiem_problem(dim, 20))
    assert solution.dofs < 2000
    for height in 3, 22, 40:
        drawdown = LEVEL - solution.at(beside(dim, DISTANCES, height))
        assert drawdown == pytest.approx(LEVEL - thiem(DISTANCES), rel=0.01)
    assert solution.at(beside(dim, [0]))[0] == solution.at(beside(dim, [RADIUS]))[0]
    assert solution.outflow() == pytest.approx(RATE)


@pytest.mark.long
@pytest.mark.parametrize("scheme", [fv.Mixed(), fv.VertexCentered(degree=2)], ids=repr)
def test_other_schemes_take_the_potential_too(dim, scheme):
    drawdown = LEVEL - fv.solve(thiem_problem(dim), scheme).at(beside(dim, DISTANCES[:3]))
    assert drawdown == pytest.approx(LEVEL - thiem(DISTANCES[:3]), rel=0.02)


def test_a_screen_draws_from_each_layer_by_its_transmissivity():
    solution = fv.solve(thiem_problem(3))
    for (name, value), thickness in zip(LAYERS.items(), np.diff(SURFACES)):
        share = solution.budget(name).wells[0] / RATE
        assert share == pytest.approx(value * thickness / TRANSMISSIVITY, abs=1e-5)


def test_a_well_at_thiems_head_delivers_his_rate(dim):
    solution = fv.solve(thiem_problem(dim, head=thiem(RADIUS)))
    assert solution.budget().wells[0] == pytest.approx(RATE, rel=0.01)
    assert solution.at(beside(dim, [0])) == pytest.approx(thiem(RADIUS))
    assert abs(solution.budget().defect) < 1e-9 * abs(RATE)


def test_an_idle_screen_short_circuits_two_aquifers():
    """Each aquifer has its own far head. The well's is their mean, by transmissivity."""
    rims = {"sand": LEVEL + 1, "clay": lambda x: LEVEL + (25 - x[2]) / 5, "gravel": LEVEL}
    bcs = [fv.Dirichlet(rims, SIDES[3])]
    tight = LAYERS | {"clay": 1e-13}
    solution = fv.solve(fv.Problem(aquifer(3), diffusion=tight, bcs=bcs, wells=[screen(3, rate=0)]))
    sand, gravel = solution.budget("sand").wells[0], solution.budget("gravel").wells[0]
    assert sand < 0 and sand == pytest.approx(-gravel, rel=1e-4)
    assert solution.at(beside(3, [0])) - LEVEL == pytest.approx(1 / 6, rel=0.01)


def test_de_glees_leaky_aquifer():
    scale = 120.0  # the leakage factor
    leak = fv.Robin(TRANSMISSIVITY / scale**2, LEVEL, over=True)
    wells = [screen(2, rate=RATE)]
    problem = fv.Problem(aquifer(2), diffusion=TRANSMISSIVITY, bcs=[leak], wells=wells)
    solution = adapt_quietly(problem, max_dofs=3000).solution
    r, bessel = DISTANCES[:4] / scale, np.vectorize(lambda n, x: float(mpmath.besselk(n, x)))
    exact = -RATE / (2 * np.pi * TRANSMISSIVITY) * bessel(0, r) / (r[0] * bessel(1, r[0]))
    assert LEVEL - solution.at(beside(2, DISTANCES[:4])) == pytest.approx(exact, rel=0.01)


def test_an_anisotropic_aquifer_sees_an_elliptic_wall():
    tensor = np.array([[5e-3, 2e-3], [2e-3, 1.5e-3]])
    mean = np.sqrt(np.linalg.det(tensor))
    metric = mean * np.linalg.inv(tensor)

    def head(x, sqrt=ufl.sqrt, log=ufl.ln):
        d = x[0] - SPOT[0], x[1] - SPOT[1]
        r = sqrt(sum(metric[i, j] * d[i] * d[j] for i in (0, 1) for j in (0, 1)))
        return -RATE / (2 * np.pi * mean) * log(r / 1000)

    bcs, wells = [fv.Dirichlet(head)], [screen(2, rate=RATE)]
    solution = fv.solve(fv.Problem(aquifer(2, 20), diffusion=tensor, bcs=bcs, wells=wells))
    points = beside(2, [10, 100])
    assert solution.at(points) == pytest.approx(head(points.T, np.sqrt, np.log), rel=0.01)
    wall = RADIUS * np.sqrt(np.linalg.eigvalsh(metric)).mean()
    in_well = -RATE / (2 * np.pi * mean) * np.log(wall / 1000)
    assert solution.at(SPOT) == pytest.approx(in_well, rel=0.005)


def test_wells_at_a_head_fix_the_level_of_a_closed_aquifer(dim):
    domain, diffusion, recharge = aquifer(dim), TRANSMISSIVITY, 2e-9
    if dim == 3:  # each layer gets its share, so none leaks into another
        diffusion = LAYERS
        recharge = {name: recharge * value / TRANSMISSIVITY for name, value in LAYERS.items()}
    wells = [screen(dim, head=30)]
    solution = fv.solve(fv.Problem(domain, diffusion=diffusion, source=recharge, wells=wells))
    assert solution.budget().wells[0] == pytest.approx(-2e-9 * 4e6)
    assert solution.at(beside(dim, [0])) == pytest.approx(30)
    rise = np.diff(solution.at(beside(dim, [RADIUS, 10])))
    assert rise == pytest.approx(8e-3 / (2 * np.pi * TRANSMISSIVITY) * np.log(100), rel=0.01)


def test_a_flow_to_a_well_at_a_head_carries_a_uniform_concentration(dim):
    flow = fv.solve(thiem_problem(dim, head=40))
    bcs = [fv.Dirichlet(1, SIDES[dim])]
    plume = fv.solve(fv.Problem(flow.problem.domain, diffusion=1e-3, velocity=flow, bcs=bcs))
    assert plume.u.x.array == pytest.approx(1, abs=1e-7)
    assert plume.budget().wells[0] == pytest.approx(flow.budget().wells[0], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 1, "head": 2, "radius": 0.1}, "both a rate and a head"),
        ({"head": 2}, "needs a radius"),
        ({"radius": 0.1}, "unless the well has a head"),
        ({"head": np.inf, "radius": 0.1}, "head is inf"),
    ],
)
def test_bad_wells_are_refused(options, message):
    with pytest.raises(fv.InputError, match=message):
        fv.Well((0, 0), **options)


def test_the_logarithm_holds_right_up_to_the_wall(dim):
    distances = RADIUS * np.array([1, 1.01, 1.1, 1.25, 2])
    heads = fv.solve(pumping_test(dim, rate=RATE)).at(beside(dim, distances))
    rise = -RATE / (2 * np.pi * TRANSMISSIVITY) * np.log(distances / RADIUS)
    assert heads - heads[0] == pytest.approx(rise, rel=0.02, abs=1e-12)
