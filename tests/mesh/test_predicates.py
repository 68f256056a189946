"""A condition holds on whole facets, and says so where its predicate does not."""

import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import moved

ORIGINS = pytest.mark.parametrize("origin", [(0, 0, 0), (512_000, 5_400_000, 300)])


def condition(dim, origin, on, size=400):
    """On a box with four cells along each axis."""
    lower = np.array(origin[:dim], float)
    domain = catalog.box(*[4] * dim, lower=lower, upper=lower + size)
    return fv.Problem(domain, bcs=[fv.Dirichlet(0, on)])


@ORIGINS
def test_an_edge_inside_a_facet_is_named(dim, origin):
    x0, y0, _ = origin
    with pytest.warns(fv.Notice, match=rf"ends at \({x0 + 100}, {y0}.*?, 3 short of \({x0 + 103},"):
        condition(dim, origin, lambda x: (x[1] == y0) & (x[0] <= x0 + 103))
    with pytest.warns(fv.Notice, match=rf"ends at \({x0 + 100}, {y0}"):
        condition(dim, origin, lambda x: (x[1] == y0) & (x[0] < x0 + 200))
    with pytest.warns(fv.Notice, match=rf"covers the gap from \({x0 + 130}, "):
        condition(dim, origin, lambda x: (x[1] == y0) & (abs(x[0] - x0 - 150) > 20))


@ORIGINS
def test_an_edge_at_vertices_is_no_news(dim, origin):
    x0, y0, _ = origin
    for on in (
        lambda x: np.isclose(x[1], y0),
        lambda x: np.isclose(x[0], x0) | np.isclose(x[0], x0 + 400),
        lambda x: np.isclose(x[1], y0) & (x[0] <= x0 + 200),
        lambda x: np.isclose(x[1], y0) & ((x[0] < x0 + 200) | np.isclose(x[0], x0 + 200)),
        lambda x: x[0] < x0 + 200.001,
        lambda x: abs(x[1] - y0) < 2,
    ):
        condition(dim, origin, on)


def test_chords_of_a_curved_boundary_are_no_gaps():
    def annulus(x):
        return (1 + x[:, :1]) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])

    domain = moved(catalog.box(2, 4), annulus)
    fv.Problem(domain, bcs=[fv.Dirichlet(0, lambda x: np.isclose(np.hypot(x[0], x[1]), 2))])
