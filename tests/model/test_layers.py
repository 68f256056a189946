"""Plans extruded into layers."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import HALVES, integral


def volume(domain, region=None):
    return integral(1 * domain.dx(region))


def area(domain, part=None):
    return integral(1 * domain.ds(part))


def test_layers_sides_and_zones_have_their_names_and_sizes():
    plan = fv.box(4, 2, upper=(1, 2), regions=HALVES)
    ground = fv.Raster([[7.0]], (0, 0), (1, 2))
    domain = fv.extrude(plan, [ground, lambda x: 2 + x[0], 0], ["sand", "clay"])
    sizes = [volume(domain, name) for name in ("sand", "clay", "west", "east")]
    assert sizes == pytest.approx([9, 5, 7, 7])
    sides = [area(domain, name) for name in ("top", "bottom", "left", "right", "front", "back")]
    assert sides == pytest.approx([2, 2, 14, 14, 7, 7])
    assert volume(domain, "west/clay") == pytest.approx(2.25)
    parts = [area(domain, name) for name in ("left/sand", "top/east", plan.tags_of("left", 1)[0])]
    assert parts == pytest.approx([10, 1, 14])
    assert area(domain) == pytest.approx(sum(sides))  # so no facet inside lacks its neighbour


def test_a_layer_pinches_out_and_the_mesh_still_conforms():
    lens = [2, lambda x: 1 + np.maximum(x[0] - 0.5, 0), 1, 0]
    domain = fv.extrude(fv.box(4, 3), lens, ["sand", "clay", "sand"])
    ends = [fv.Dirichlet(1, on="left"), fv.Dirichlet(0, on="right")]
    problem = fv.Problem(domain, bcs=ends)
    for each in problem, fv.refine(problem):
        assert volume(each.domain, "clay") == pytest.approx(1 / 8)
        assert area(each.domain) == pytest.approx(10)
        assert fv.solve(each).outflow("right") == pytest.approx(2)


def test_a_whole_model_may_pinch_out():
    wedge = fv.extrude(fv.box(4, 2), [0, lambda x: ufl.max_value(x[0] - 0.5, 0)])
    assert volume(wedge) == pytest.approx(1 / 8)
    assert area(wedge, "top") == pytest.approx(np.sqrt(0.5))


def test_layers_in_series_in_map_coordinates():
    plan = fv.box(3, 3, lower=(5e5, 5.7e6), upper=(5.02e5, 5.702e6))
    domain = fv.extrude(plan, [30, 20, 19.5, 0], ["sand", "clay", "gravel"])
    conductivity = {"sand": 1e-4, "clay": 1e-9, "gravel": 1e-3}
    bcs = [fv.Dirichlet(31, on="top"), fv.Dirichlet(29, on="bottom")]
    solution = fv.solve(fv.Problem(domain, diffusion=conductivity, bcs=bcs))
    resistance = 10 / 1e-4 + 0.5 / 1e-9 + 19.5 / 1e-3
    assert solution.outflow("bottom") == pytest.approx(2 * 2000**2 / resistance, rel=1e-7)


def river_model():
    plan = catalog.tagged(
        fv.box(4, 2).mesh,
        parts={"left": lambda x: x[0] < 1e-9},
        lines={"river": lambda x: np.isclose(x[0], 0.5)},
    )
    return fv.extrude(plan, [3, 2, 0], ["sand", "clay"])


def test_a_line_of_the_plan_can_be_taken_in_one_layer():
    bcs = [fv.Dirichlet(1, on="left"), fv.Neumann(5, on="river/clay")]
    solution = fv.solve(fv.refine(fv.Problem(river_model(), bcs=bcs)))
    assert solution.outflow("left") == pytest.approx(-5 * 2)


def test_a_line_of_the_plan_is_a_wall_through_all_layers():
    bcs = [fv.Dirichlet(1, on="left"), fv.Robin(2, 0, on="river")]
    solution = fv.solve(fv.Problem(river_model(), bcs=bcs))
    assert solution.outflow("river") == pytest.approx(3 / (0.5 + 1 / 2))


@pytest.mark.parametrize(
    ("surfaces", "names", "message"),
    [
        ([1], None, "two or more"),
        ([2, lambda x: 2.5 * x[0], 0], None, "cross: at"),
        ([1, 1, 0], None, "no thickness anywhere"),
        ([2, 1, 0], ["sand"], "each of the 2 layers"),
        ([1, lambda x: np.log(x[0] - 0.5)], None, "NaN or infinite at"),
    ],
)
def test_bad_surfaces_are_refused(surfaces, names, message):
    with pytest.raises(fv.InputError, match=message):
        fv.extrude(fv.box(2, 2), surfaces, names)
