"""The lines of a budget."""

import numpy as np
import pytest
from dolfinx import fem

import fvfenicsx as fv
from helpers import HALVES, cube

DITCH = {"ditch": lambda x: np.abs(x[0] - 0.5) < 1e-9}
SCHEMES = [
    pytest.param(fv.VertexCentered(), id="box"),
    pytest.param(fv.Mixed(), id="mixed"),
    pytest.param(fv.VertexCentered(degree=2), id="quadratic", marks=pytest.mark.long),
]


def test_one_condition_has_inflow_and_outflow_apart():
    budget = fv.solve(
        fv.Problem(cube(2, 4), bcs=[fv.Neumann(lambda x: x[0] - 0.5, "top")])
    ).budget()
    assert budget.lines["Neumann on top"] == pytest.approx((1 / 8, 1 / 8))
    assert budget.lines["unlisted boundary"] == (0, 0)


def test_a_part_under_two_conditions_has_an_entry_for_each():
    def top(sign):
        return lambda x: (x[1] > 1 - 1e-9) & (sign * (x[0] - 0.5) >= 0)

    bcs = [fv.Neumann(-2, top(-1)), fv.Dirichlet(0, top(1))]
    budget = fv.solve(fv.Problem(cube(2, 4), source=1, bcs=bcs)).budget()
    flows = budget.outflows
    assert (flows["top: Neumann bcs[0]"], flows["top: Dirichlet bcs[1]"]) == pytest.approx((-1, 2))
    assert "top" in flows and flows["top"] == flows.get("top") == pytest.approx(1)
    assert sum(flows.values()) == pytest.approx(1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_budget_of_a_region(scheme):
    """All that the west gains, less its half of the ditch, must cross to the east."""
    bcs = [fv.Neumann(-3, "left"), fv.Neumann(1, "ditch"), fv.Dirichlet(0, "right")]
    domain, well = cube(2, 8, regions=HALVES, lines=DITCH), fv.Well((0.8, 0.4), -0.7, 0.05)
    solution = fv.solve(fv.Problem(domain, source=2, bcs=bcs, wells=[well]), scheme)
    west, east = solution.budget("west"), solution.budget("east")
    assert west.lines["region east"] == pytest.approx((0, 3.5))
    assert east.lines["region west"] == pytest.approx((3.5, 0))
    assert east.outflows["right"] == pytest.approx(3.3)
    assert (west.source, *west.wells, *east.wells) == pytest.approx((1, 0, -0.7))
    assert east.lines["well 0"] == pytest.approx((0, 0.7))
    assert solution.flow("west", "east") == pytest.approx(3.5)


@pytest.mark.parametrize(
    "scheme", [*SCHEMES, pytest.param(fv.VertexCentered(upwind="limited"), id="limited")]
)
@pytest.mark.parametrize("kind", ["Dirichlet on left", "Robin on left", "Robin over west"])
def test_a_run_keeps_apart_what_came_in_and_later_went_out(scheme, kind):
    """The domain starts empty and a source fills it, so the flow turns round without a change."""
    way = {
        "Dirichlet on left": fv.Dirichlet(1, "left"),
        "Robin on left": fv.Robin(5, 1, "left"),
        "Robin over west": fv.Robin(5, 1, over="west"),
    }[kind]
    problem = fv.Problem(cube(2, 4, regions=HALVES), velocity=(0, 1e-6), source=1, bcs=[way])
    rates = []
    run = fv.evolve(
        problem,
        2,
        step=0.02,
        scheme=scheme,
        progress=False,
        callback=lambda time, solution: rates.append((time, solution.budget().lines[kind].outflow)),
    )
    line, (times, outflows) = run.budget().lines[kind], np.transpose(rates)
    assert line.outflow == pytest.approx(np.trapezoid(outflows, times), rel=0.01)
    assert line.inflow > 0.2 and line.net == pytest.approx(run.budget().stored - 2, abs=1e-4)


@pytest.mark.parametrize(
    ("scheme", "pace"),
    [
        *(pytest.param(*each.values, {"step": 0.25}, marks=each.marks) for each in SCHEMES),
        (fv.VertexCentered(upwind="limited"), {"step": 0.25}),
        *(
            pytest.param(*each.values, {"rtol": 0.3}, marks=pytest.mark.long)
            for each in SCHEMES[:2]
        ),
    ],
)
def test_the_budget_of_a_region_over_a_run(scheme, pace):
    """The west is filled through its side and then emptied, and ends as level as the east."""
    rate = fv.Neumann(fv.Schedule({0: -3, 1: 1, 2: 0}), "left")
    domain = cube(2, 4, regions=HALVES)
    source = fem.Constant(domain.mesh, 2.0)
    problem = fv.Problem(domain, velocity=(1e-9, 0), diffusion=5, source=source, bcs=[rate])
    run = fv.evolve(problem, 3, scheme=scheme, progress=False, **pace)
    source.value = 7
    west, east = run.budget("west"), run.budget("east")
    assert west.lines["Neumann on left"] == pytest.approx((3, 1), abs=1e-6)
    assert (west.source, west.stored, east.stored) == pytest.approx((3, 4, 4), abs=5e-3)
    assert west.lines["region east"] == pytest.approx((0.5, 1.5), abs=0.1)
    assert east.lines["region west"] == pytest.approx(west.lines["region east"][::-1])
    assert west.stored + east.stored == pytest.approx(run.budget().stored)
    assert abs(west.defect) < 1e-8
    with pytest.raises(fv.InputError, match="unknown region"):
        run.budget("left")
