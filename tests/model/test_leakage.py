"""Robin conditions over regions, and with a floor."""

import math

import numpy as np
import pytest

import fvfenicsx as fv
from helpers import HALVES, cube

LINE = {"ditch": lambda x: np.abs(x[0] - 0.5) < 1e-9}
SCHEMES = [
    pytest.param(fv.VertexCentered(), id="box"),
    pytest.param(fv.Mixed(), id="mixed"),
    pytest.param(fv.CellCentered(), id="two-point"),
    pytest.param(fv.VertexCentered(degree=2), id="quadratic", marks=pytest.mark.long),
    pytest.param(fv.Galerkin(), id="galerkin", marks=pytest.mark.long),
]
# A head of 1 on the left, and h = 4 on the right half: u = a cosh(2 (1 - x)) there.
LEAKED = 2 * math.sinh(1) / (math.cosh(1) + math.sinh(1))


def field(dim=2, count=8):
    return cube(dim, count, regions=HALVES, lines=LINE)


def leaky(datum=0.0):
    return fv.Problem(
        field(), bcs=[fv.Dirichlet(datum + 1, "left"), fv.Robin(4, datum, over="east")]
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_leakage_has_its_own_line(scheme):
    solution = fv.solve(leaky(1000), scheme)
    budget, inflow = solution.budget(), -solution.outflow("left")
    assert inflow == pytest.approx(LEAKED, rel=0.01)
    assert budget.lines["Robin over east"] == pytest.approx((0, inflow), abs=1e-6)
    assert (budget.source, budget.reaction, budget.defect) == pytest.approx((0, 0, 0), abs=1e-6)
    flows = [solution.outflow(on) for on in ("east", "leakage", "west", None)]
    assert flows == pytest.approx([inflow, inflow, 0, 0], abs=1e-6)


def test_a_proven_interval_on_leakage():
    goal = fv.Goal(fv.Outflow("east"))
    low, high = fv.adapt(leaky(), estimator=goal, tol=2e-4, progress=False).estimate.interval
    assert low <= LEAKED <= high < low + 1e-3


def test_leakage_beside_a_reaction_and_a_source():
    """u = 2 solves 3 u + 4 (u - 1) = 10."""
    problem = fv.Problem(field(), reaction=3, source=10, bcs=[fv.Robin(4, 1, over=True)])
    budget = fv.solve(problem).budget()
    assert (budget.source, budget.reaction) == pytest.approx((10, 6))
    assert budget.outflows["Robin bcs[0]"] == pytest.approx(4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("head", [3, 0.5, -7])
def test_a_river_loses_no_more_once_the_head_is_below_its_bed(scheme, head):
    """The bed and the aquifer each have a resistance of 1/2. The stage is 1/2 above the floor."""
    river = fv.Robin(2, 1, "ditch", floor=0.5)
    bcs = [fv.Dirichlet(head, "left"), river]
    assert fv.solve(fv.Problem(field(), bcs=bcs), scheme).outflow("ditch") == pytest.approx(
        max(head - 1, -1), abs=1e-5
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("guess", [None, 0])
@pytest.mark.parametrize("where", [{"on": "ditch"}, {"over": "east"}], ids=["line", "area"])
@pytest.mark.parametrize("h", [1e-3, 1e4])
def test_a_drain_alone_fixes_the_level(scheme, guess, where, h):
    """It slopes, so that a strong one runs only at its low end."""

    def level(x):
        return 1000 + 5 * x[1]

    problem = fv.Problem(field(), source=1, bcs=[fv.Robin(h, level, floor=level, **where)])
    solution = fv.solve(problem, scheme, guess=guess)
    line = next(v for name, v in solution.budget().lines.items() if "Robin" in name)
    assert line == pytest.approx((0, 1), abs=1e-6 + 1e-12 * h * 1000)  # round-off in h u
    assert solution.at((0.5, 1)) < 1005 if h > 1 else solution.at((0.5, 0.5)) > 2000
    assert not fv.estimate(solution).guaranteed


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_marsh_drains_only_where_it_is_wet(scheme):
    """u = sinh(2 (x - a)) beyond a, where it reaches the floor, and 2 (x - a) before; a = 0.7."""
    ends = [fv.Dirichlet(-1.4, "left"), fv.Dirichlet(math.sinh(0.6), "right")]
    problem = fv.Problem(
        field(count=16), bcs=[*ends, fv.Robin({"east": 4}, 0, over="east", floor=0)]
    )
    line = fv.solve(problem, scheme).budget().lines["Robin over east"]
    assert line == pytest.approx((0, 2 * math.cosh(0.6) - 2), rel=0.01, abs=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_a_river_bed_in_3d(scheme):
    bcs = [fv.Dirichlet(-7, "left"), fv.Robin(2, 1, "ditch", floor=0.5)]
    solution = fv.solve(fv.refine(fv.Problem(field(3, 2), bcs=bcs)), scheme)
    assert solution.outflow("ditch") == pytest.approx(-1)
    assert solution.at((0.7, 0.3, 0.4)) == pytest.approx(-6.5)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_a_drain_cannot_feed_a_sink(scheme):
    with pytest.raises(fv.ConvergenceError):
        fv.solve(fv.Problem(field(), source=-1, bcs=[fv.Robin(1, 0, "ditch", floor=0)]), scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_drain_starts_when_the_head_reaches_it(scheme):
    """u = t up to 1, and then 1 + (1 - exp(2 - 2 t)) / 2."""
    problem = fv.Problem(field(count=2), source=1, bcs=[fv.Robin(2, 1, over=True, floor=1)])
    run = fv.evolve(problem, 2, step=0.05, scheme=scheme, progress=False)
    head = 1.5 - math.exp(-2) / 2
    assert run.solution.at((0.3, 0.3)) == pytest.approx(head, abs=3e-3)
    assert run.budget().lines["Robin bcs[0]"] == pytest.approx((0, 2 - head), abs=3e-3)


def test_bad_input():
    with pytest.raises(fv.InputError, match="Mixed takes no coefficient that depends"):
        drain = fv.Robin(1, 0, over=True, floor=0)
        fv.solve(fv.Problem(field(), source=lambda x, u: 1 - u**3, bcs=[drain]), fv.Mixed())
    with pytest.raises(fv.InputError, match="or else a region"):
        fv.Robin(1, 0, "left", over="east")
    with pytest.raises(fv.InputError, match='the Robin condition: unknown region "left"'):
        fv.Problem(field(), bcs=[fv.Robin(1, 0, over="left")])
    with pytest.raises(fv.InputError, match="Robin over east depends on the time"):
        fv.solve(fv.Problem(field(), bcs=[fv.Robin(1, fv.Schedule({0: 1, 1: 2}), over="east")]))
