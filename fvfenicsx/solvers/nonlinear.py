"""Nonlinear systems: Newton's method, and pseudo-time where it fails or may take a wrong root."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.solvers.newton import AMBIGUOUS, Outcome, Tolerances, newton
from fvfenicsx.solvers.options import Options
from fvfenicsx.solvers.picard import picard
from fvfenicsx.solvers.pseudo_time import march
from fvfenicsx.solvers.system import Linearization, System

# Picard steps before the second and the third try of Newton's method. They are slow, but safe.
_PICARD_STEPS = (10, 40)
_SHOWN = 4  # residuals in a message; the error holds them all


def solve_nonlinear(
    system: System, start: np.ndarray, options: Options, *, cold: bool
) -> tuple[list[float], bool]:
    """Move the system to its solution.

    Args:
        options: PETSc's `snes_` options. If they limit the steps, nothing else is tried.
        cold: Whether the start is no guess of a root, but a state from which the system evolves.

    Returns:
        The residual norm of each iterate, and whether a tolerance in the options ended them.
    """
    history: list[float] = []
    tolerances = Tolerances.of(options)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        outcome = _newton_with_picard(system, start, options, history, wary=cold and not options)
        if "snes_max_it" in options and outcome.failure:
            failure = f"{outcome.failure}; with snes_max_it nothing else is tried"
            outcome = replace(outcome, failure=failure)
        elif outcome.failure or (cold and len(history) > 1 and _unstable(system, outcome)):
            history = history[:1] or [system.at(start).norm]
            outcome = march(system, start, tolerances, history)
        elif not outcome.loose:
            # Small residuals alone do not fix the level of a good conductor inside a poor one.
            outcome = march(system, outcome.x, Tolerances(), [0.0])
        system.residual(outcome.x)
    if outcome.failure:
        shown = ", ".join(f"{norm:.2e}" for norm in history[-_SHOWN:])
        raise ConvergenceError(
            f"the nonlinear solver did not converge: {outcome.failure}; the last residuals were "
            f"{shown}. If a solution does exist, give a `guess` near it",
            history,
        )
    return history, outcome.loose


def _newton_with_picard(
    system: System, x: np.ndarray, options: Options, history: list[float], *, wary: bool
) -> Outcome:
    first, outcome = system.at(x), newton(system, x, options, history, wary=wary)
    for steps in _PICARD_STEPS:
        if outcome.failure in (None, AMBIGUOUS) or not system.frozen or "snes_max_it" in options:
            break
        x = picard(system, system.frozen, x, steps, history)
        outcome = newton(system, x, options, history, wary=wary)
        if not outcome.failure and system.at(outcome.x).ran_away(first):
            return replace(outcome, failure="u ran away")
    return outcome


def _unstable(system: System, outcome: Outcome) -> bool:
    system.residual(outcome.x)
    with Linearization(system) as linear, suppress(ConvergenceError):
        return not linear.is_stable()
    return False
