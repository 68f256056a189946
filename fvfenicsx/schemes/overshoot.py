"""Telling the user when a solution leaves the range that the maximum principle allows."""

import functools
from collections.abc import Callable

import numpy as np

from fvfenicsx.model.principle import allowed_range
from fvfenicsx.parallel import global_range
from fvfenicsx.schemes.solution import Solution, scheme_degree
from fvfenicsx.schemes.upwind import is_limited

_ALLOWED = 0.01  # of the range; less would report the wiggles of most coarse meshes
_ROUND_OFF = 1e-8  # of the values' size, for a range that is a single number


def overshoot(
    solution: Solution, allowed: Callable[..., tuple[float, float]] | None = None
) -> str | None:
    """What to tell the user, if the scheme's own values leave the range.

    Args:
        allowed: In place of the `allowed_range` of the solution's own equation.
    """
    allowed = allowed or functools.partial(allowed_range, solution.equation)
    least, most = global_range(solution.problem.domain.grid.comm, solution.values)
    for thorough in (False, True):
        low, high = allowed(thorough=thorough)
        # Where the principle sets no limit on one side, the solution's extent stands in for it.
        width = (high if high < np.inf else max(most, low)) - (
            low if low > -np.inf else min(least, high)
        )
        excess = max(low - least, most - high)
        if not excess > _ALLOWED * width + _ROUND_OFF * max(abs(least), abs(most)):
            return None
    limits = [f"at least {low + 0.0:.7g}"] * (low > -np.inf)
    limits += [f"at most {high + 0.0:.7g}"] * (high < np.inf)
    share = f", by {excess / width:.1%} of the range" if width else ""
    return (
        f"the solution breaks the maximum principle{share}: its values run from {least:.7g} to "
        f"{most:.7g}, but the exact ones are {' and '.join(limits)}; {_remedy(solution)}"
    )


def _remedy(solution: Solution) -> str:
    equation, scheme, steps = solution.equation, solution.scheme, ["refine the mesh, as adapt does"]
    if (degree := scheme_degree(scheme)) > 1:
        return f"{steps[0]}, or use degree=1: degree {degree} overshoots at unresolved layers"
    if equation.diffusion.ufl_shape:
        steps.append("align its edges with the strong direction of the diffusion tensor")
    else:
        steps.append("avoid obtuse angles in it")
    if not is_limited(scheme):
        steps.append('use VertexCentered(upwind="limited"), which makes no new extrema')
    return ", or ".join(steps)
