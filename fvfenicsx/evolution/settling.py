"""A step so short that only what has no storage of its own can change in it."""

import numpy as np

from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.model.values import tensors
from fvfenicsx.parallel import global_min
from fvfenicsx.schemes.wells.detail import slowness

# It is this share of the time in which the fastest cell settles. A longer one would add to the
# bound, and a shorter one would leave more round-off in du/dt.
_SHARE = 1e-3
_LEAST, _MOST = 1e-12, 1e-6  # of the time so far and the next span; of that span
_RADII, _MOST_FOR_BORES = 4, 1e-2  # how far a well's change must spread; in at most this of a span


def settling_time(timeline: Timeline, time: float, span: float) -> float:
    """For a sudden change at a time, whose next step is at most `span` long."""
    timeline.move(time, time)
    equation, fastest = timeline.equation, np.inf
    if not equation.nonlinear and equation.content is None:
        grid = equation.domain.grid
        storage = cell_means(grid, equation.storage)
        diffusion = tensors(cell_means(grid, equation.diffusion)[:, None], grid.dim)[:, 0]
        rates = np.einsum("kai,kij,kaj->k", grid.gradients, diffusion, grid.gradients)
        some = (storage > 0) & (rates > 0)
        fastest = global_min(grid.comm, storage[some] / rates[some])
    return float(min(max(_SHARE * fastest, _LEAST * (time + span)), _MOST * span))


def bore_time(timeline: Timeline, span: float) -> float:
    """The time in which a change of a well's head spreads over a few radii, at the timeline's time.

    Before it the rate is all but infinite, and the well's steady detail does not hold.
    """
    equation = timeline.equation
    times = [
        (_RADII * (screen.bore.radius or 0)) ** 2 * slowness(equation, k)
        for k, screen in enumerate(equation.screens)
        if screen.well.head is not None and not equation.nonlinear and equation.content is None
    ]
    return min(max(times, default=0.0), _MOST_FOR_BORES * span)
