"""What a family of problems hands to the study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import fvfenicsx as fv
from studies.frame import Frame


@dataclass(frozen=True, eq=False)
class Trial:
    """A problem, and what is known of its solution.

    Attributes:
        parameters: For the report of a failure.
        error: From a `Piecewise` and a number of extra Gauss points, a lower and an upper bound
            on its energy error, in the units of the unit box.
        functional, value: A goal, and its exact value.
        scale: The goal's size, were nothing in it to cancel.
        exact: The solution at (n, d) points of the unit box, if it is known.
    """

    frame: Frame
    problem: fv.Problem
    parameters: dict
    error: Callable | None
    functional: Any
    value: float
    scale: float
    exact: Callable | None = None
