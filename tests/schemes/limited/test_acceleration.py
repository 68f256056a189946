"""Aitken's relaxation, on maps that multiply the distance from their fixed point."""

import numpy as np
import pytest

from fvfenicsx.schemes.limited.acceleration import Aitken
from helpers import COMM

START = np.array([1.0, -2.0]) * (1 + COMM.rank)


def after_two_steps(factor, start):
    relaxation, x = Aitken(COMM), start
    for _ in range(2):
        x = x + relaxation.step((factor - 1) * x)
    return x


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize("factor", [-9, -1, 0.25])
def test_swinging_and_creeping_end_at_the_fixed_point(factor, unit):
    assert after_two_steps(factor, unit * START) / unit == pytest.approx([0, 0], abs=1e-13)


def test_steps_away_from_a_pole_are_taken_whole():
    assert after_two_steps(2, START) == pytest.approx(4 * START)
