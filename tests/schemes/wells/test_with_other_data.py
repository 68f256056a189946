"""Wells together with gravity, floors, rasters, held tops and bodies of revolution."""

import mpmath
import numpy as np
import pytest

import fvfenicsx as fv
from aquifers import (
    CENTRE,
    FAR,
    LAYERS,
    RADIUS,
    RATE,
    SIDES,
    SPOT,
    TRANSMISSIVITY,
    aquifer,
    beside,
    screen,
)


@pytest.mark.parametrize("well", [{"rate": 0}, {"head": 27.5}], ids=["idle", "head"])
def test_water_at_rest_stays_so_in_a_screen_through_layers(well):
    """u is a pressure head, and the middle of the screen is 22.5 m high."""
    bcs = [fv.Dirichlet(lambda x: 50 - x[2], SIDES[3])]
    wells = [screen(3, **well)]
    solution = fv.solve(
        fv.Problem(aquifer(3, 4), diffusion=LAYERS, body_force=(0, 0, -1), bcs=bcs, wells=wells)
    )
    assert abs(solution.budget("gravel").wells[0]) < 1e-9
    assert solution.at(beside(3, [0, 1])) == pytest.approx([27.5, 40])
    estimate = fv.estimate(solution)
    assert estimate.guaranteed and estimate.total < 1e-6


@pytest.mark.long
def test_a_conductivity_that_varies_in_cells_sends_no_water_through_the_clay():
    """The raster is all but constant, so the answers are those for a constant."""
    values = LAYERS["gravel"] * (1 + 1e-4 * np.arange(9).reshape(3, 3))
    found = []
    for gravel in LAYERS["gravel"], fv.Raster(values, CENTRE - FAR, CENTRE + FAR):
        problem = fv.Problem(
            aquifer(3, 4),
            diffusion=LAYERS | {"gravel": gravel},
            bcs=[fv.Dirichlet(0, SIDES[3])],
            wells=[screen(3, rate=RATE)],
        )
        solution = fv.solve(fv.refine(problem))
        assert abs(solution.budget("clay").wells[0] / RATE) < 1e-5
        found.append((solution.at(beside(3, [0]))[0], fv.estimate(solution).total))
    assert found[1][0] == pytest.approx(found[0][0], rel=0.001)
    assert found[1][1] < 1.1 * found[0][1]


@pytest.mark.parametrize(
    "top", [fv.Dirichlet(0, "top"), fv.Robin(1, 0, "top")], ids=["held", "bed"]
)
def test_de_glees_drawdown_under_an_aquitard_whose_top_is_held(top):
    scale = 200.0  # the leakage factor, which is less than a cell
    plan = fv.box(8, 8, lower=CENTRE - FAR, upper=CENTRE + FAR)
    problem = fv.Problem(
        fv.extrude(plan, [0, 20, 25], names=["sand", "clay"]),
        diffusion={"sand": TRANSMISSIVITY / 20, "clay": 5 * TRANSMISSIVITY / scale**2},
        bcs=[top],
        wells=[fv.Well(((*SPOT, 0), (*SPOT, 20)), RATE, RADIUS)],
    )
    exact = RATE / (2 * np.pi * TRANSMISSIVITY) * float(mpmath.besselk(0, RADIUS / scale))
    assert fv.solve(problem).at(beside(3, [0])) == pytest.approx(exact, rel=0.03)


@pytest.mark.long
def test_a_well_at_a_head_draws_through_a_bed_with_a_floor():
    def solved(**well):
        bed = fv.Robin(TRANSMISSIVITY / 150**2, 0, over=True, floor=-0.3)
        wells = [screen(2, **well)]
        return fv.solve(fv.Problem(aquifer(2), diffusion=TRANSMISSIVITY, bcs=[bed], wells=wells))

    head = solved(rate=2 * RATE).at(SPOT)
    assert solved(head=head).budget().wells[0] == pytest.approx(2 * RATE, rel=1e-5)


@pytest.mark.long
def test_heads_alone_do_not_fix_the_level_of_a_nonlinear_problem():
    """The well's head is so low that the drain falls dry."""
    drain, wells = fv.Robin(1e-5, 5, "left", floor=5), [screen(2, head=0)]
    problem = fv.Problem(aquifer(2), diffusion=TRANSMISSIVITY, source=1e-9, bcs=drain, wells=wells)
    with pytest.raises(fv.ConvergenceError, match="head cannot fix the level"):
        fv.solve(problem)


@pytest.mark.long
def test_a_well_at_a_head_starts_a_drain():
    """The drain runs all along, so it is a plain Robin condition."""
    drain, plain = (
        fv.solve(
            fv.Problem(
                aquifer(2),
                diffusion=TRANSMISSIVITY,
                bcs=fv.Robin(1e-5, 5, "left", floor=floor),
                wells=screen(2, head=8),
            )
        ).outflow()
        for floor in (5, None)
    )
    assert drain == pytest.approx(plain, rel=1e-4)


def test_a_screen_has_a_section_for_each_layer_and_not_for_each_cell():
    """The cells that it passes have very different means, but its own pixel is one."""
    values = LAYERS["gravel"] * np.exp(np.random.default_rng(1).normal(size=(7, 7)))
    diffusion = LAYERS | {"gravel": fv.Raster(values, CENTRE - FAR, CENTRE + FAR)}
    problem = fv.Problem(aquifer(3), diffusion=diffusion, wells=screen(3, rate=RATE))
    assert len(problem.equation.screens[0].sections) == 3


@pytest.mark.long
def test_the_bound_for_a_ring_at_a_head_scales_with_the_conductivity():
    section = fv.box(5, 5, lower=(5, 0), upper=(105, 100))
    given = {"bcs": [fv.Dirichlet(0)], "wells": [fv.Well((42, 53), radius=3, head=1)]}
    low, high = (
        fv.estimate(fv.solve(fv.Problem(section, diffusion=k, axisymmetric=True, **given))).total
        for k in (1e-4, 1)
    )
    assert high == pytest.approx(100 * low)
