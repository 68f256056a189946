"""The notices on a solution that is worse than it looks."""

import warnings

from fvfenicsx.errors import Notice
from fvfenicsx.schemes.overshoot import overshoot
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.spreading import excess_spreading


def warn_of_defects(solution: Solution) -> None:
    """Give a `Notice`, on behalf of the caller, for each defect of a steady solution."""
    for judge in (overshoot, excess_spreading):
        if message := judge(solution):
            warnings.warn(message, Notice, stacklevel=3)
