"""Draw a problem, estimate its error, and hold each claim against the truth."""

import warnings
import zlib
from dataclasses import dataclass

import numpy as np

import fvfenicsx as fv
from studies.budgets import budgets
from studies.layers import layers
from studies.lenses import lenses
from studies.methods import approximate
from studies.patches import patches
from studies.piecewise import piecewise

FAMILIES = {family.__name__: family for family in (layers, lenses, patches, budgets)}
# What the oracles may be off by: relative to the error, and to the size of a solution or goal.
ERROR_TOLERANCE, ROUND_OFF = 1e-4, 1e-8
# A bound nearer than this to the error is judged again, with more Gauss points.
CLOSE, EXTRA_POINTS = 0.02, 3


@dataclass(frozen=True)
class Outcome:
    """The claims that are `false`, and the reasons of those that were `withheld`."""

    description: str
    false: list
    withheld: list

    def __str__(self):
        return "\n    ".join([*self.false, *self.withheld, self.description])


def draw(kind, seed):
    """The same problem on every rank, whatever else the study holds."""
    return FAMILIES[kind.family](
        np.random.default_rng([zlib.crc32(str(kind).encode()), seed]), kind
    )


def true_error(trial, u_h, extra=0):
    """A lower and an upper bound on the energy error of a Function."""
    unit = np.sqrt(trial.frame.rate * trial.frame.head)
    return unit * np.array(trial.error(piecewise(trial.frame, u_h), extra))


def run(kind, seed, degree=1, goals=True):
    """One problem. `degree` is that of VertexCentered and Galerkin."""
    trial = draw(kind, seed)
    method, _, with_goal = kind.method.partition("+")
    name = f"python -m studies {kind} --seed {seed} --degree {degree}"
    description = f"{name}\n    {trial.frame}\n    {trial.parameters}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fv.Notice)
            u_h, energy, solution = approximate(trial, method, degree)
            goal = fv.estimate(solution, fv.Goal(trial.functional)) if with_goal and goals else None
    except (fv.ConvergenceError, fv.InputError) as failure:
        return Outcome(description, [f"FALSE refusal of a well-posed problem: {failure!r}"], [])
    except Exception as failure:
        failure.add_note(description)
        raise
    false, withheld = [], []
    if energy.guaranteed:
        false += _false_bounds(trial, u_h, energy)
    else:
        withheld.append(f"no bound: {energy.reason}")
    if goal is not None and goal.interval is not None:
        low, high = goal.interval
        slack = ROUND_OFF * trial.scale
        if not low - slack <= trial.value <= high + slack:
            false.append(f"FALSE interval: [{low:.10g}, {high:.10g}] misses {trial.value:.10g}")
    if goal is not None and not goal.guaranteed:
        withheld.append(f"no interval: {goal.reason}")
    return Outcome(description, false, withheld)


def _false_bounds(trial, u_h, estimate):
    total, lower = estimate.total, estimate.lower or 0.0
    low, high = true_error(trial, u_h)
    if total < (1 + CLOSE) * low or lower > (1 - CLOSE) * high:
        low, high = true_error(trial, u_h, EXTRA_POINTS)
    slack = ERROR_TOLERANCE * low + ROUND_OFF * np.sqrt(trial.frame.rate * trial.frame.head)
    false = []
    if not low - slack <= total < np.inf:
        false.append(f"FALSE total: {total:.7g}, but the error is at least {low:.7g}")
    if not lower <= high + slack:
        false.append(f"FALSE lower: {lower:.7g}, but the error is at most {high:.7g}")
    return false
