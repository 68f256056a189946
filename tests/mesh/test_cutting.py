"""Walls along interior facets."""

import math

import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.mesh.refinement import rebalance, split
from helpers import HALVES, cube, integral

ENDS = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]


def plane(axis, reach=1.0):
    """The middle plane across an axis, as far as it is within a reach of the centre."""
    return lambda x: (np.abs(x[axis] - 0.5) < 1e-9) & (np.abs(x[:2] - 0.5).max(0) < reach + 1e-9)


def test_a_wall_across_the_domain_stops_the_flow(dim):
    domain = cube(dim, 4, regions=HALVES, lines={"wall": plane(0)}).cut("wall")
    assert domain.grid.nodes.total == 6 * 5 ** (dim - 1)
    for mesh in (domain, split(domain)[0], rebalance(domain, ghosted=False)[0]):
        assert integral(1 * mesh.ds("wall")) == pytest.approx(2)
        assert integral(1 * mesh.dx("west")) == pytest.approx(0.5)
        solution = fv.solve(fv.Problem(mesh, bcs=ENDS))
        assert solution.at([[0.49] * dim, [0.51] * dim]) == pytest.approx([1, 0], abs=1e-8)


@pytest.mark.parametrize("reach, added", [(0.25, 3), (1, 11)])
def test_walls_that_cross(reach, added):
    """The crossing has four vertices, the tips one, and the others two."""
    domain = cube(2, 4, lines={"a": plane(0, reach), "b": plane(1, reach)})
    for opened in (domain.cut(["a", "b"]), domain.cut("a").cut("b")):
        assert integral(1 * opened.ds(["a", "b"])) == pytest.approx(min(8 * reach, 4))
    assert domain.cut(["a", "b"]).grid.nodes.total == 25 + added


def test_a_wall_without_an_inner_vertex_is_divided_to_open(dim):
    def patch(x):
        return (np.abs(x[0] - 1 / 3) < 1e-9) & (np.abs(x[1:dim] - 0.5).max(axis=0) < 0.2)

    domain = cube(dim, 3, lines={"wall": patch}).cut("wall")
    assert not domain.grid.has_lines
    assert integral(1 * domain.ds("wall")) == pytest.approx(2 / 3 ** (dim - 1))
    solution = fv.solve(fv.refine(fv.Problem(domain, bcs=ENDS)))
    assert solution.outflow("right") < 0.995 and fv.estimate(solution).guaranteed


def elliptic(modulus):
    """The complete integral of the first kind, by the arithmetic-geometric mean."""
    a, b = 1.0, math.sqrt(1 - modulus**2)
    for _ in range(8):
        a, b = (a + b) / 2, math.sqrt(a * b)
    return math.pi / (2 * a)


@pytest.mark.parametrize("depth", [0.25, pytest.param(0.75, marks=pytest.mark.long)])
def test_the_flow_under_a_sheet_pile(depth):
    """In a layer of unit thickness, by conformal mapping. The ends change less than 1e-6 of it."""
    angle = math.pi * depth / 2
    flow = elliptic(math.cos(angle)) / (2 * elliptic(math.sin(angle)))
    pile = {"pile": lambda x: (np.abs(x[0]) < 1e-9) & (x[1] > 0.999 - depth)}
    domain = catalog.box(20, 4, lower=(-5, 0), upper=(5, 1), lines=pile).cut("pile")

    def bed(sign):
        return lambda x: (x[1] > 1 - 1e-9) & (sign * x[0] >= 0)

    problem = fv.Problem(domain, bcs=[fv.Dirichlet(1, bed(-1)), fv.Dirichlet(0, bed(1))])
    result = fv.adapt(problem, estimator=fv.Goal(fv.Outflow(bed(1))), rtol=4e-3, progress=False)
    low, high = result.estimate.interval
    assert low < flow < high < low + 0.01 * flow


def test_a_thin_well_draws_nothing_through_a_wall(dim):
    domain = cube(dim, 4, lines={"wall": plane(0)}).cut("wall")
    place = (0.48, 0.4) if dim == 2 else [(0.48, 0.4, 0), (0.48, 0.4, 1)]
    well, ends = fv.Well(place, -1, radius=1e-4), fv.Dirichlet(0, ["left", "right"])
    solution = fv.solve(fv.Problem(domain, bcs=[ends], wells=[well]))
    # The mean across the strip falls by the distance from the left end to the well.
    heads = solution.at([[x, 0.4, 0.5][:dim] for x in (0.1, 0.55)])
    assert heads[0] == pytest.approx(-0.1, rel=0.25) and abs(heads[1]) < 2e-3


def test_data_by_place_holds_on_both_sides_of_a_wall():
    """Two strips in parallel, each of two halves in series."""
    domain = cube(2, 4, lines={"wall": plane(1)}).cut("wall")
    pixels = fv.Raster(np.array([[1.0, 3.0], [6.0, 2.0]]), (0, 0), (1, 1))
    solution = fv.solve(fv.refine(fv.Problem(domain, diffusion=pixels, bcs=ENDS)))
    assert solution.outflow("right") == pytest.approx((1.5 + 3) / 2)
    heads = solution.at([(0.5, 0.499), (0.5, 0.5), (0.5, 0.501)])
    assert heads[::2] == pytest.approx([0.25, 0.75]) and 0.25 < heads[1] < 0.75


def test_only_interior_tags_can_be_cut():
    with pytest.raises(fv.InputError, match="lies on the boundary"):
        cube(2, 2).cut("left")
    with pytest.raises(fv.InputError, match="tag or name"):
        cube(2, 2).cut(plane(0))
