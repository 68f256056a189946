"""`upwind="limited"` in time."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import HALVES, cube, distorted, l2_error, largest, rate

LIMITED = fv.VertexCentered(upwind="limited")


def bounded_run(step, count, dim=2, **data):
    """A skew front whose data lies between 0 and 1."""

    def check(_, solution):
        assert solution.imbalance() < 1e-9
        assert largest(np.abs(solution.values - 0.5)) < 0.5 + 1e-8

    inlet = fv.Dirichlet(lambda x: ufl.conditional(x[1] > 0.7, 1, 0), "left")
    usual = {"diffusion": 1e-3, "velocity": (1, -0.6, 0.3)[:dim], "bcs": inlet}
    problem = fv.Problem(distorted(dim, 12 if dim == 2 else 4, regions=HALVES), **usual | data)
    run = fv.evolve(
        problem, count * step, step=step, scheme=LIMITED, callback=check, progress=False
    )
    assert abs(run.budget().defect) < 1e-9 * max(count * step, 1)


@pytest.mark.parametrize("step", [1e-3, 0.05, 0.4, 30])
def test_no_new_extrema_for_any_step(step):
    bounded_run(step, 8)


def test_a_fast_decay_stays_positive():
    bounded_run(0.4, 8, reaction=10, initial=1, bcs=fv.Dirichlet(0, "left"))


def test_a_region_without_storage():
    bounded_run(0.1, 8, storage={"west": 1, "east": 0})


@pytest.mark.long
@pytest.mark.parametrize(
    "data",
    [
        {"dim": 3},
        {"content": lambda x, u: u + 5 * u / (1 + 5 * u)},
        {"content": lambda x, u: u + u**0.7},
        {"diffusion": lambda x, u: 1e-3 * (1 + 10 * u**2)},
        {"bcs": fv.Dirichlet(fv.Schedule({0: 1, 0.15: 0}), "left")},
        {
            "velocity": lambda x, *, t: (1, ufl.sin(5 * t)),
            "bcs": fv.Dirichlet(lambda x, *, t: ufl.sin(9 * t) ** 2, "left"),
        },
    ],
    ids=["3D", "Langmuir", "Freundlich", "diffusion", "schedule", "moving"],
)
def test_other_data(data):
    bounded_run(0.05, 6, **data)


def travelling(x, *, t):
    return ufl.exp(-1.36e-2 * 9 * t) * ufl.sin(3 * (x[0] + 0.6 * x[1] - 1.3 * t))


def travelling_wave(count):
    return fv.Problem(
        cube(2, count),
        diffusion=1e-2,
        velocity=(1, 0.5),
        bcs=fv.Dirichlet(travelling),
        initial=lambda x: travelling(x, t=0),
    )


def test_second_order():
    errors = []
    for count in (12, 24):
        run = fv.evolve(
            travelling_wave(count), 0.5, step=0.5 / count, scheme=LIMITED, progress=False
        )
        errors.append(l2_error(run.solution, lambda x: travelling(x, t=0.5)))
    assert rate(errors) > 1.8


@pytest.mark.long
def test_a_tolerance():
    run = fv.evolve(travelling_wave(8), 0.2, rtol=0.25, scheme=LIMITED, progress=False)
    assert run.converged and run.estimate.guaranteed
    assert l2_error(run.solution, lambda x: travelling(x, t=0.2)) <= run.estimate.total
