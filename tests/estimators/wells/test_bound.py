"""The energy bound with thin wells, against the error of what `at` gives."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from aquifers import (
    CENTRE,
    FAR,
    LAYERS,
    LEVEL,
    RADIUS,
    RATE,
    SIDES,
    SPOT,
    SURFACES,
    TRANSMISSIVITY,
    aquifer,
    screen,
    thiem,
    thiem_problem,
)
from helpers import adapt_quietly


def energy_error(solution, exact, conductivity):
    """Of the slopes in plan, outside the bore, by the midpoint rule in log r and the angle."""
    dim = solution.problem.domain.grid.dim
    angles = (np.arange(48) + 0.5) * np.pi / 24
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    ends = ((CENTRE - SPOT + np.sign(rays) * FAR) / rays).min(axis=1)
    spans = np.log(ends / (4 * RADIUS))
    r = 4 * RADIUS * np.exp(np.outer((np.arange(80) + 0.5) / 80, spans))
    points = (SPOT + r[..., None] * rays).reshape(-1, 2)
    areas, steps = (r**2 * spans / 80 * np.pi / 24).ravel(), 1e-3 * r.ravel()
    middles = np.convolve(SURFACES, [0.5, 0.5], "valid")
    layers = zip(middles, np.diff(SURFACES) * list(LAYERS.values())) if dim == 3 else [(0, 1)]
    total = 0.0
    for height, weight in layers:

        def error(at, height=height):
            return solution.at(np.column_stack([at, np.full(len(at), height)])[:, :dim]) - exact(at)

        for axis in np.eye(2):
            ahead, behind = (error(points + sign * steps[:, None] * axis) for sign in (1, -1))
            slopes = (ahead - behind) / (2 * steps)
            total += weight * (conductivity(points) if dim == 2 else 1) * slopes**2 @ areas
    return np.sqrt(total)


def effectivities(problem, exact, conductivity, **options):
    found = []

    def check(solution, estimate):
        error = energy_error(solution, exact, conductivity)
        assert estimate.guaranteed, estimate.reason
        assert (estimate.lower or 0) <= 1.02 * error  # the rule above is good to 2%
        found.append(estimate.total / error)

    adapt_quietly(problem, callback=check, **options)
    return np.array(found)


@pytest.mark.parametrize("well", [{"rate": RATE}, {"head": thiem(RADIUS)}], ids=["rate", "head"])
def test_the_bound_is_sharp_without_cells_of_the_wells_size(dim, well):
    found = effectivities(
        thiem_problem(dim, **well),
        lambda x: thiem(np.linalg.norm(x - SPOT, axis=1)),
        lambda x: TRANSMISSIVITY,
        max_dofs=700,
    )
    assert (found >= 1).all() and found[-1] < 1.4


@pytest.mark.long
def test_a_well_beside_an_interface_has_an_image():
    """The well's side has a hundred times the other's transmissivity."""
    own, other = TRANSMISSIVITY, TRANSMISSIVITY / 100
    image, mirrored = SPOT - (2 * (SPOT[0] - CENTRE[0]), 0), (own - other) / (own + other)

    def head(x, log=np.log):
        near, far = (log(((x[0] - p[0]) ** 2 + (x[1] - p[1]) ** 2) / FAR**2) for p in (SPOT, image))
        sides = near + mirrored * far, (1 + mirrored) * near
        return [-RATE / (4 * np.pi * own) * side for side in sides]

    regions = {"west": lambda x: x[0] < CENTRE[0], "east": lambda x: x[0] > CENTRE[0]}
    rim = {"east": lambda x: head(x, ufl.ln)[0], "west": lambda x: head(x, ufl.ln)[1]}
    problem = fv.Problem(
        aquifer(2, regions=regions),
        diffusion={"east": own, "west": other},
        bcs=[fv.Dirichlet(rim)],
        wells=[screen(2, rate=RATE)],
    )
    found = effectivities(
        problem,
        lambda x: np.where(x[:, 0] > CENTRE[0], *head(x.T)),
        lambda x: np.where(x[:, 0] > CENTRE[0], own, other),
        max_dofs=3000,
    )
    assert (found >= 1).all() and found[-1] < 1.4


def test_a_bore_that_meets_a_held_boundary_is_not_guaranteed():
    well = screen(2, np.add(CENTRE, (FAR - RADIUS / 2, 3)), head=LEVEL - 1)
    bcs = [fv.Dirichlet(LEVEL, SIDES[2])]
    estimate = fv.estimate(fv.solve(fv.Problem(aquifer(2), bcs=bcs, wells=[well])))
    assert not estimate.guaranteed and "meets a Dirichlet condition" in estimate.reason
