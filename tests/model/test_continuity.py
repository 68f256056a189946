"""A velocity may jump along an interface, but not across it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.model.continuity import normal_jumps
from fvfenicsx.parallel import global_any
from helpers import COMM, HALVES, cube, distorted, moved


def vector(x, *components):
    return ufl.as_vector([*components, 0, 0][: len(x)])


def vortex(x, radius, drift=0):
    a, b = x[0] - 0.31, x[1] - 0.43
    return ufl.conditional(a**2 + b**2 < radius**2, 1, 0) * vector(x, -b + drift * radius, a)


def diamond(x):
    """The curl of a pyramid: tangential to its base, and with no normal jump at its ridges."""
    slope = ufl.grad(ufl.max_value(0.3 - abs(x[0] - 0.43) - abs(x[1] - 0.52), 0))
    return vector(x, -slope[1], slope[0])


def jumps(domain, velocity):
    problem = fv.Problem(domain, velocity=velocity, bcs=[fv.Dirichlet(0)])
    return normal_jumps(problem.equation)


ALONG = {
    "on facets": lambda x: vector(x, 1, ufl.sign(x[0] - 0.5)),
    "slanted": lambda x: ufl.conditional(x[0] + 2 * x[1] < 1.1, 1, 3) * vector(x, 2, -1),
    "curved": lambda x: vortex(x, 0.3),
    "with corners": diamond,
    "continuous": lambda x: vector(x, ufl.conditional(x[0] < 0.3, x[0], 0.3)),
    "steep": lambda x: vector(x, ufl.tanh(1e6 * (x[0] - 0.3))),
}
ACROSS = {
    "on facets": lambda x: vector(x, (0.5 - x[0]) / abs(0.5 - x[0])),
    "in cells": lambda x: vector(x, ufl.conditional(x[0] < 0.3, 1, 1.0001)),
    "slightly": lambda x: vortex(x, 0.3, 1e-3),
    "tiny ball": lambda x: vector(
        x, 1 + ufl.conditional(sum((x[k] - 0.3 - k / 9) ** 2 for k in range(len(x))) < 1e-8, 1, 0)
    ),
    "narrowly": lambda x: vector(
        x, ufl.conditional(x[0] < 0.5, ufl.exp(-((1e3 * (x[1] - 0.3)) ** 2)), 0)
    ),
}


@pytest.mark.parametrize("name", ALONG)
def test_a_tangential_jump_is_none(dim, name):
    assert not jumps(cube(dim, 2), ALONG[name]).any()
    assert not jumps(distorted(dim, 3), ALONG[name]).any()


@pytest.mark.parametrize("name", ACROSS)
def test_a_normal_jump_is_found(dim, name):
    assert global_any(COMM, jumps(cube(dim, 2), ACROSS[name]))


@pytest.mark.parametrize("drift", [0, 1e-2])
def test_map_coordinates_change_nothing(dim, drift):
    domain, shift = moved(cube(dim, 2), lambda x: 100 * x + 5e6), ufl.as_vector([5e6] * dim)
    found = jumps(domain, lambda x: vortex((x - shift) / 100, 0.3, drift))
    assert global_any(COMM, found) == bool(drift)


def test_only_the_cells_beside_a_jump_between_regions_are_named(dim):
    domain = cube(dim, 4, regions=HALVES)
    found = jumps(domain, {"west": [1] * dim, "east": [2] * dim})
    x = domain.grid.x[domain.grid.cells, 0]
    assert (found == (np.isclose(x, 0.5).sum(axis=1) == dim)).all()


def test_the_curl_of_a_function_has_no_normal_jump_but_its_gradient_has():
    domain = distorted(2, 4)
    f = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    f.interpolate(lambda x: np.sin(3 * x[0] + x[1] ** 2))
    assert not jumps(domain, ufl.curl(f)).any()
    assert global_any(COMM, jumps(domain, ufl.grad(f)))
