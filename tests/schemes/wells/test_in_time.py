"""Thin wells and wells at a head, in a run."""

import mpmath
import numpy as np
import pytest

import fvfenicsx as fv
from aquifers import (
    DIFFUSIVITY,
    LEVEL,
    RADIUS,
    RATE,
    TRANSMISSIVITY,
    beside,
    pumping_test,
)

UNTIL = 1e5


def test_theis_at_the_screen(dim):
    observe = {"well": beside(dim, [0])[0], "near": beside(dim, [5])[0]}
    problem = pumping_test(dim, rate=RATE)
    run = fv.evolve(problem, UNTIL, step=UNTIL / 8, observe=observe, progress=False)
    r, exp1 = np.array([RADIUS, 5]), np.vectorize(lambda x: float(mpmath.e1(x)))
    exact = -RATE / (4 * np.pi * TRANSMISSIVITY) * exp1(r**2 / (4 * DIFFUSIVITY * UNTIL))
    found = [values[-1] for values in run.observed.values()]
    assert LEVEL - np.array(found) == pytest.approx(exact, rel=0.01)
    assert run.solution.at(list(observe.values())) == pytest.approx(found)
    assert run.budget().wells[0] == pytest.approx(RATE * UNTIL)


def jacob_lohman(time):
    """The rate for a unit of drawdown, from its Laplace transform."""

    def transform(p):
        z = RADIUS * mpmath.sqrt(p / DIFFUSIVITY)
        return 2 * np.pi * TRANSMISSIVITY * z * mpmath.besselk(1, z) / (p * mpmath.besselk(0, z))

    return float(mpmath.invertlaplace(transform, time))


def test_a_well_whose_head_is_lowered_has_jacob_and_lohmans_rate(dim):
    problem = pumping_test(dim, head=fv.Schedule({0: LEVEL, UNTIL / 4: LEVEL - 3}))
    observe = {"well": beside(dim, [0])[0]}
    run = fv.evolve(problem, 1.25 * UNTIL, step=UNTIL / 8, observe=observe, progress=False)
    assert run.solution.budget().wells[0] == pytest.approx(-3 * jacob_lohman(UNTIL), rel=0.01)
    held = np.where(run.steps > UNTIL / 4, LEVEL - 3, LEVEL)
    assert run.observed["well"] == pytest.approx(held)
    budget = run.budget()
    assert abs(budget.defect) < 1e-8 * abs(budget.wells[0])
