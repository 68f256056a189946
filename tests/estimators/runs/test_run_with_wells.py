"""The bound on a pumping test with a thin well, against Theis's solution."""

import itertools
from unittest import mock

import mpmath
import numpy as np
import pytest

import fvfenicsx as fv
from aquifers import DIFFUSIVITY, LEVEL, RADIUS, RATE, SPOT, TRANSMISSIVITY, pumping_test
from fvfenicsx.estimators.runs.bound import RunBound

UNTIL = 3e4  # the cone has not reached the boundary
STRENGTH = RATE / (2 * np.pi * TRANSMISSIVITY)
EDGES = np.geomspace(4 * RADIUS, 900, 61)
RADII, AREAS = np.sqrt(EDGES[1:] * EDGES[:-1]), np.pi * np.diff(EDGES**2)
ANGLES = (np.arange(24) + 0.5) * np.pi / 12


def heads_and_slopes(solution, dim):
    """(3, angle, radius) The head, and its slopes along and across the rays."""
    turns = (1 + 1e-3 * np.array([0, 1, -1, 1j, -1j]))[:, None, None]
    z = turns * np.outer(np.exp(1j * ANGLES), RADII)
    points = np.stack([SPOT[0] + z.real, SPOT[1] + z.imag, 35 + 0 * z.real], axis=-1)[..., :dim]
    u = solution.at(points.reshape(-1, dim)).reshape(z.shape)
    return np.array([u[0], (u[1] - u[2]) / (2e-3 * RADII), (u[3] - u[4]) / (2e-3 * RADII)])


def error_around_the_well(nodes):
    """All layers draw down alike, so one stands for them."""
    total, (roots, weights) = 0.0, np.polynomial.legendre.leggauss(4)
    for (start, first), (end, second) in itertools.pairwise(nodes):
        for share, weight in zip((roots + 1) / 2, weights / 2):
            t, (_, along, across) = start + share * (end - start), first + share * (second - first)
            exact = -STRENGTH * np.exp(-(RADII**2) / (4 * DIFFUSIVITY * t)) / RADII
            total += weight * (end - start) * ((along - exact) ** 2 + across**2).mean(0) @ AREAS
    wells = np.array([float(mpmath.e1(r**2 / (4 * DIFFUSIVITY * UNTIL))) for r in RADII])
    last = ((nodes[-1][1][0] - LEVEL - STRENGTH / 2 * wells) ** 2).mean(axis=0) @ AREAS
    return np.sqrt(TRANSMISSIVITY * (total + last / DIFFUSIVITY))


@pytest.mark.long
def test_the_bound_holds_for_the_solution_with_its_detail(dim):
    runs = {}

    def recording(name):
        method = getattr(RunBound, name)

        def call(bound, instant):
            found = instant.time, heads_and_slopes(instant.solution, dim)
            runs.setdefault(bound, []).append(found)
            return method(bound, instant)

        return mock.patch.object(RunBound, name, call)

    target = {"rtol": 0.25} if dim == 2 else {"tol": 1e300}  # in 3D, the first mesh must do
    with recording("restart"), recording("accept"):
        run = fv.evolve(pumping_test(dim, 8, rate=RATE), UNTIL, progress=False, **target)
    assert run.estimate.guaranteed, run.estimate.reason
    effectivity = run.estimate.total / error_around_the_well([*runs.values()][-1])
    assert effectivity >= 1 and (dim == 3 or effectivity <= 2.5)
