"""What to tell the user of a run that is worse than it looks."""

import functools

import numpy as np

from fvfenicsx.evolution.result import Evolution
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.principle import allowed_range
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_range
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.schemes.overshoot import overshoot
from fvfenicsx.schemes.spreading import excess_spreading

# The most solutions that are judged, and the most periods whose data is read. More cost time.
_MOST_SOLUTIONS, _MOST_PERIODS = 8, 50


def defects(equation: Equation, run: Evolution) -> list[str]:
    """One message of each kind, from the solutions that the run returns."""
    later = [
        solution for solution in run.solutions if solution.time and solution is not run.solution
    ]
    judged = [run.solution, *later[:: len(later) // _MOST_SOLUTIONS + 1]]
    timeline = Timeline(equation, float(run.steps[-1]))
    judges = [excess_spreading]
    if _has_a_range(timeline):
        allowed = functools.cache(functools.partial(_allowed_range, timeline))
        judges.append(functools.partial(overshoot, allowed=allowed))
    found = [next(filter(None, map(judge, judged)), None) for judge in judges]
    return [message for message in (run.solution.caveat, *found) if message]


def _has_a_range(timeline: Timeline) -> bool:
    """Whether the data is linear, and constant between a few changes."""
    equation = timeline.equation
    moving = any(map(timeline.varies, equation.expressions()))
    return not (equation.nonlinear or moving) and len(timeline.changes) < _MOST_PERIODS


def _allowed_range(timeline: Timeline, *, thorough: bool) -> tuple[float, float]:
    grid = timeline.equation.domain.grid
    first = extremes(cells_of(grid), timeline.equation.initial)
    ends = global_range(grid.comm, np.append(first.least, first.most))
    for time in 0.0, *timeline.changes:
        timeline.move(time, time)
        ends = allowed_range(timeline.equation, thorough=thorough, start=ends)
    return ends
