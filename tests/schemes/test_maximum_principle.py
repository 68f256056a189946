"""Solutions stay in the range that the data allows, or say that they do not."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.model.principle import allowed_range
from helpers import cube, integral, largest

ENDS = [fv.Dirichlet(3, "left"), fv.Dirichlet(5, "right")]


@pytest.mark.filterwarnings("ignore:upwinding spreads:fvfenicsx.Notice")
@pytest.mark.parametrize("scheme", [fv.CellCentered(), fv.Mixed()], ids=["two-point", "mixed"])
@pytest.mark.parametrize("diffusion", [1e-4, 1e-10])
@pytest.mark.long_in_3d
def test_decay_along_a_flow_as_diffusion_vanishes(dim, scheme, diffusion):
    domain, rate = cube(dim, 8 if dim == 2 else 5), 2 / (1 + np.sqrt(1 + 4 * diffusion))
    exact = ufl.exp(-rate * ufl.SpatialCoordinate(domain.mesh)[0])
    bcs = [fv.Dirichlet(1, "left"), fv.Neumann(diffusion * rate * np.exp(-rate), "right")]
    velocity = np.eye(dim)[0]
    problem = fv.Problem(domain, diffusion=diffusion, velocity=velocity, reaction=1, bcs=bcs)
    solution = fv.solve(problem, scheme)
    distances, values = solution.along([0, 0.51, 0.47][:dim], [1, 0.51, 0.47][:dim])
    assert np.abs(values - np.exp(-distances)).max() < 0.2
    assert largest(np.abs(solution.u.x.array - 0.68)) < 0.35
    estimate = fv.estimate(solution)
    assert estimate.guaranteed
    assert estimate.total**2 >= integral((solution.u - exact) ** 2 * ufl.dx(degree=4))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"bcs": ENDS}, (3, 5)),
        ({"bcs": ENDS, "source": 1}, (3, np.inf)),
        ({"bcs": ENDS, "reaction": 2}, (0, 5)),
        ({"bcs": ENDS, "reaction": 2, "source": 14}, (3, 7)),
        ({"bcs": ENDS, "reaction": -1}, (-np.inf, np.inf)),
        ({"bcs": [*ENDS, fv.Robin(2, 9, "top")]}, (3, 9)),
        ({"bcs": [*ENDS, fv.Neumann(1, "top")]}, (-np.inf, 5)),
        ({"bcs": ENDS, "velocity": (1, 1)}, (0, 5)),
        ({"bcs": [ENDS[1], fv.TotalFlux(-14, "left")], "velocity": (2, 0)}, (5, 7)),
        ({"bcs": ENDS, "velocity": lambda x: (1 - x[0], 0)}, (0, np.inf)),
        ({"bcs": ENDS, "velocity": lambda x: (1 - x[0], 0), "convection": "advective"}, (3, 5)),
        ({"bcs": ENDS, "wells": [fv.Well((0.4, 0.3), -1)]}, (-np.inf, 5)),
        (
            {"bcs": ENDS, "source": lambda x: ufl.conditional(abs(x[0] - 0.3) < 1e-4, 1, 0)},
            (3, np.inf),
        ),
        ({}, (-np.inf, np.inf)),
    ],
)
def test_the_allowed_range(data, expected):
    equation = fv.Problem(cube(2, 2), **data).equation
    assert allowed_range(equation, thorough=True) == pytest.approx(expected)


@pytest.mark.parametrize("datum", [0, 1000])
def test_skew_anisotropy_gets_a_notice(dim, datum):
    along = np.array([1, -0.6, 0.3][:dim])
    bcs = [fv.Dirichlet(datum + 1, "left"), fv.Dirichlet(datum, ["right", "top", "bottom"])]
    problem = fv.Problem(
        cube(dim, 4), diffusion=np.outer(along, along) + 1e-3 * np.eye(dim), bcs=bcs
    )
    with pytest.warns(fv.Notice, match=f"maximum principle.*at least {datum} and.*align"):
        fv.solve(problem, fv.Mixed())


def test_adapt_says_it_once_and_of_its_last_level():
    problem = fv.Problem(catalog.box(4, 4), diffusion=1e-3, velocity=(1, 0), bcs=ENDS)
    with pytest.warns(fv.Notice) as seen:
        result = fv.adapt(problem, scheme=fv.Galerkin(), max_dofs=80, progress=False)
    (message,) = [str(w.message) for w in seen if "maximum principle" in str(w.message)]
    assert len(result.history) > 1
    assert f"to {largest(result.solution.u.x.array):.7g}," in message
