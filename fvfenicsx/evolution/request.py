"""The arguments of `evolve`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import Probe, as_points
from fvfenicsx.model.equation import Equation

# Times that differ by this share of the run differ by round-off, and no step is taken between them.
SAME_TIME = 1e-13
_MOST_STEPS = 1e9  # beyond it a step is surely in other units than the run


@dataclass(frozen=True, eq=False)
class Request:
    """What a run is to do, on whatever mesh.

    Attributes:
        times: At which to keep the solution.
        names, points: Of the observations.
    """

    until: float
    step: float | None
    times: tuple[float, ...]
    names: tuple[Any, ...]
    points: np.ndarray
    scheme: Any


def make_request(
    equation: Equation, until: Any, step: Any, times: Any, observe: Any, scheme: Any
) -> Request:
    """Refuse what no run could do."""
    for name, value in ("until", until), ("step", 1 if step is None else step):
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{name} is {value!r:.80}; it must be a positive, finite number")
    if step is not None and until / step > _MOST_STEPS:
        raise InputError(f"step is {step}, so the run would take {until / step:.1e} steps")
    if name := getattr(equation.unknown, "called_t_in", ""):
        raise InputError(
            f"{name} is a function of (x, t), whose second argument is the solution; for the time "
            "write `lambda x, *, t:`, and for the solution choose another name"
        )
    if equation.time is not None:
        raise InputError(
            "the problem is one instant of a run, with its data frozen; to go on, make a Problem "
            "on its `.domain` with `initial=solution.u`"
        )
    if equation.switch is not None:
        raise InputError("a simplified problem cannot run in time; give the full or the simple one")
    names, points = _observations(equation.domain.grid, observe)
    length = None if step is None else float(step)
    return Request(float(until), length, _times(times, float(until)), names, points, scheme)


def _times(times: Any, until: float) -> tuple[float, ...]:
    try:
        values = np.atleast_1d(np.array(times if np.isscalar(times) else list(times), float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"times is {times!r:.80}; it must be a sequence of finite numbers")
    if len(back := np.flatnonzero(np.diff(values) <= 0)):
        first, second = values[back[0] : back[0] + 2]
        raise InputError(f"times are out of order: {second:g} follows {first:g}; they must rise")
    if len(values) and values[0] < 0:
        raise InputError(f"times holds {values[0]:g}, before the start at 0")
    if len(values) and values[-1] > until * (1 + SAME_TIME):
        raise InputError(f"times holds {values[-1]:.15g}, past until = {until:.15g}")
    return tuple(np.minimum(values, until).tolist())


def _observations(grid: Grid, observe: Any) -> tuple[tuple[Any, ...], np.ndarray]:
    observe = {} if observe is None else observe
    if not isinstance(observe, Mapping):
        raise InputError(f"observe is {observe!r:.80}; it must be a dict from names to points")
    points = np.zeros((len(observe), grid.dim))
    for row, (name, point) in zip(points, observe.items()):
        try:
            (row[:],) = as_points(point, grid.dim)
        except ValueError:
            raise InputError(
                f"observe[{name!r}] is {point!r:.60}; it must be one point with {grid.dim} finite "
                "coordinates"
            ) from None
    if len(points) and len(lost := np.flatnonzero(~Probe(grid, points, strict=False).inside)):
        name, place = list(observe)[lost[0]], point_text(points[lost[0]])
        raise InputError(f"the observation {name!r} at {place} lies outside the domain")
    return tuple(observe), points
