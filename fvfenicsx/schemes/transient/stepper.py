"""What a scheme offers to a run in time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.expressions.adoption import adopt
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.model.schedule import CLOCK, timed_constants
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import global_any
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.solvers.system import System

# The least flux scale, over what a row's diagonal makes of u: its round-off is then 1e-10 of that.
FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Step:
    """The difference formula `du/dt = weight (u - last) - lag (last - before)`.

    It applies to a content as it does to u. Backward Euler has no `lag`. The arrays hold the
    scheme's values, and never change.
    """

    weight: float
    lag: float
    last: np.ndarray
    before: np.ndarray

    def rate(self, new: Any, last: Any, before: Any) -> Any:
        """The formula, for any quantity at the three times."""
        rise = self.weight * (new - last)
        return rise - self.lag * (last - before) if self.lag else rise


@dataclass(frozen=True, eq=False)
class Instant:
    """A run at one time.

    Attributes:
        solution: That of the steady equation whose source is f less the rate of storage.
        rate: The scheme's du/dt; in the space of `solution.u`, or for a cell scheme in DG0.
        companion: For a cell scheme under a tolerance, the instant of a conforming one.
    """

    time: float
    solution: Solution
    rate: fem.Function
    companion: "Instant | None" = None


class NeedsEuler(Exception):
    """A stepper cannot keep a step with a `lag` within its bounds, but can one without."""


class Stepper(Protocol):
    """A scheme's equations in time. Every call is collective."""

    def initial(self) -> np.ndarray:
        """The scheme's values at t = 0."""

    def load(self, equation: Equation) -> None:
        """Take the data of the next steps. The timeline's constants have their values."""

    def advance(self, step: Step) -> np.ndarray:
        """The values after a step, or a `ConvergenceError`."""

    def tally(self) -> np.ndarray:
        """An array from which `budget` finds the last step's rates, by an affine map."""

    def budget(self, tally: np.ndarray) -> Budget:
        """The rates for a mean of the tallies since the last sudden change."""

    def stored(self, new: np.ndarray, old: np.ndarray) -> float:
        """How much more the domain holds with the `new` values."""

    def function(self) -> fem.Function:
        """The last step's solution. The next step may change it."""

    def instant(self, frozen: Equation) -> Instant:
        """The last step's result, given a copy of its data."""

    def close(self) -> None:
        """Free the solvers."""


def instant_problem(frozen: Equation, accumulation: Expr) -> Problem:
    """The steady problem that a step's result solves."""
    equation = replace(frozen, source=frozen.source - accumulation, accumulation=accumulation)
    return as_problem(equation.placed_as(frozen))


class Watch:
    """Tells which of an equation's data has changed since it last looked.

    Attributes:
        moving: Whether data other than Dirichlet values changes between the sudden changes.
    """

    def __init__(self, equation: Equation) -> None:
        inner = list(equation.coefficients.values())
        inner += [data for side in equation.open_sides for data in side.data]
        walls = [side.data[0] for side in equation.dirichlet_sides]
        self._constants = {
            "inner": timed_constants(inner),
            "dirichlet": timed_constants(walls),
            "storage": timed_constants([equation.held]),
        }
        self.moving = any(constant.law == CLOCK for constant in self._constants["inner"])
        self.moving |= any(screen.coupled for screen in equation.screens)
        self._seen: dict[str, Any] = {}

    def changes(self, equation: Equation) -> set[str]:
        """Of "inner", "dirichlet", "storage" and "wells"; at first, all."""
        now: dict[str, Any] = {"wells": _well_rates(equation)}
        for name, constants in self._constants.items():
            now[name] = [np.asarray(constant.value).tobytes() for constant in constants]
        changed, self._seen = {name for name in now if now[name] != self._seen.get(name)}, now
        return changed


def _well_rates(equation: Equation) -> tuple[Any, ...]:
    return equation.wells, [screen.rates for screen in equation.screens]


def take_over(old: Equation, new: Equation, live: Equation, extras: tuple[list, list]) -> bool:
    """Whether the forms of an `old` discretized equation now have the data of a `new` one.

    Args:
        live: What both were made from.
        extras: Further expressions of each.
    """
    if len(old.sides) != len(new.sides) or _well_rates(old) != _well_rates(new):
        return False
    moved = [(a.facets != b.facets).any() for a, b in zip(old.sides, new.sides)]
    if global_any(old.domain.grid.comm, moved):
        return False
    return adopt(old.expressions() + extras[0], new.expressions() + extras[1], live.expressions())


@contextmanager
def naming_undefined(
    system: System, start: np.ndarray, equation: Callable[[], Equation]
) -> Iterator[None]:
    """If a step fails because its data is not finite at the start, say that instead."""
    try:
        yield
    except ConvergenceError:
        with np.errstate(all="ignore"):
            finite = system.at(start).norm < np.inf
        if not finite:
            raise undefined_data(equation()) from None
        raise
