"""The flow between regions, its interval, and the flux at points."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import HALVES, adapt_quietly, cube

LONG = pytest.mark.long
STRIPS = {name: lambda x, k=k: x[0] > k / 4 for k, name in enumerate("abcd")}
SCHEMES = [
    pytest.param(fv.VertexCentered(), id="vertex"),
    pytest.param(fv.CellCentered(), id="cell"),
    pytest.param(fv.Mixed(), id="mixed", marks=LONG),
    pytest.param(fv.VertexCentered(degree=2), id="quadratic", marks=LONG),
    pytest.param(fv.Galerkin(degree=3), id="cubic", marks=LONG),
]


def recharged(dim, count=4):
    """Its flux is `x - 1/2` along the first axis."""
    bcs = [fv.Dirichlet(0, ["left", "right"])]
    return fv.Problem(cube(dim, count, regions=STRIPS), source=1, bcs=bcs)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_flow_closes_a_regions_balance_and_its_interval_holds(scheme):
    solution = fv.solve(recharged(2, 8), scheme)
    assert solution.flow("a", "b") == pytest.approx(0.25 - solution.outflow("left"), abs=1e-9)
    assert solution.flow(["c", "d"], "b") == pytest.approx(solution.flow("a", "b") * -1 - 0.25)
    estimate = fv.estimate(solution, fv.Goal(fv.Flow("c", "d")))
    assert estimate.value == solution.flow("c", "d")
    assert 0.249 < estimate.interval[0] <= 0.25 <= estimate.interval[1] < 0.251
    fluxes = solution.flux_at([(0.3, 0.45), (0.9, 0.2)])
    assert fluxes == pytest.approx(np.array([[-0.2, 0], [0.4, 0]]), abs=0.05)


@LONG
def test_in_three_dimensions():
    solution = fv.solve(recharged(3))
    low, high = fv.estimate(solution, fv.Goal(fv.Flow("b", "a"))).interval
    assert 0.24 < low <= 0.25 <= high < 0.26
    assert solution.flux_at((0.8, 0.4, 0.3)) == pytest.approx([0.3, 0, 0], abs=0.1)


@LONG
def test_with_a_velocity_and_a_reaction():
    """`-u'' + u' + 2 u = 0` has the solution `exp(-x)`, whose flux is twice that."""
    bcs = [fv.Dirichlet(1, "left"), fv.Robin(1, 0, "right")]
    problem = fv.Problem(cube(2, 4, regions=HALVES), velocity=[1, 0], reaction=2, bcs=bcs)
    result = adapt_quietly(problem, rtol=1e-3, estimator=fv.Goal(fv.Flow("west", "east")))
    low, high = result.estimate.interval
    assert result.converged and low <= 2 * np.exp(-0.5) <= high


@LONG
@pytest.mark.parametrize("source", ["west", ["west", "north"]], ids=["inside", "dirichlet"])
def test_an_interface_that_ends_has_an_estimate_alone(source):
    """The flux of `exp(x) cos(y)` through `x = 1/2`."""
    regions = HALVES | {"north": lambda x: (x[0] < 0.5) & (x[1] > 0.5)}
    bcs = [fv.Dirichlet(lambda x: ufl.exp(x[0]) * ufl.cos(x[1]))]
    problem = fv.Problem(cube(2, 4, regions=regions), bcs=bcs)
    result = adapt_quietly(problem, rtol=2e-3, estimator=fv.Goal(fv.Flow(source, "east")))
    exact = -np.exp(0.5) * np.sin(0.5 if source == "west" else 1)
    assert result.converged and result.estimate.value == pytest.approx(exact, rel=2e-3)
    assert result.estimate.interval is None and "interface ends" in result.estimate.reason


@LONG
def test_in_a_run_the_flow_is_what_a_closed_region_loses():
    """`u = exp(-pi^2 t) cos(pi x)`."""
    problem = fv.Problem(cube(2, 16, regions=HALVES), initial=lambda x: ufl.cos(np.pi * x[0]))
    solution = fv.evolve(problem, 0.05, step=0.002, progress=False).solution
    exact = np.pi * np.exp(-0.05 * np.pi**2)
    assert solution.flow("west", "east") == pytest.approx(exact, rel=0.02)
    assert solution.flux_at((0.5, 0.53)) == pytest.approx([exact, 0], abs=0.05 * exact)
    assert "instant" in fv.estimate(solution, fv.Goal(fv.Flow("west", "east"))).reason


@pytest.mark.parametrize(
    ("regions", "message"),
    [(("a", "c"), "share no facet"), (("a", ["a", "b"]), "share cells"), (("a", "e"), "unknown")],
    ids=["apart", "overlapping", "unknown"],
)
def test_regions_without_an_interface_are_refused(regions, message):
    with pytest.raises(fv.InputError, match=message):
        fv.solve(recharged(2)).flow(*regions)
