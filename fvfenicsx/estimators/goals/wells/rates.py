"""The wells of the dual problem.

A well with a rate has the dual rate 0, or 1 for its own head, and one head along its screen. A well
that is held at a head has the dual head 0, or 1 for its own outflow.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.model.footprints import Footprint, summed
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.rates import Rates


def head_weights(detail: Detail, goal: Quantity) -> Rates:
    """For each section, the goal's weight on its head."""
    return [
        sizes / sizes.sum() * (k == goal.head)
        for k, (_, sizes) in enumerate(detail.equation.sections)
    ]


def _wide_units(detail: Detail, k: int) -> list[Footprint]:
    """A screen's sources of unit rate, as the regular part of a solution has them."""
    return detail.known[k].wide if k in detail.known else detail.equation.sections[k][0]


def wide_source(detail: Detail, rates: Rates) -> Footprint:
    """Those of all screens, at some rates."""
    units = [unit for k in range(len(rates)) for unit in _wide_units(detail, k)]
    return summed([unit * rate for unit, rate in zip(units, np.concatenate(rates))])


def is_held(detail: Detail | None) -> bool:
    """Whether a well fixes the level of the solution."""
    return detail is not None and any(screen.well.head is not None for screen in detail.screens)


def dual_rates(
    detail: Detail,
    goal: Quantity,
    plain: fem.Function,
    respond: Callable[[Footprint], fem.Function],
    total: float | None,
) -> tuple[Rates, float]:
    """The sections' dual rates, and the constant that the dual solution lacks.

    Args:
        plain: The dual solution without wells.
        respond: Gives the answer to a source.
        total: If only wells fix the level, the goal's value for `u = 1`; and else `None`.
    """
    given, screens = head_weights(detail, goal), detail.screens
    coupled = [k for k, screen in enumerate(screens) if screen.coupled]
    if not coupled:
        return given, 0.0

    def heads(z: fem.Function, rates: Rates) -> np.ndarray:
        return np.concatenate([detail.heads(k, z, rates) for k in coupled])

    def column(k: int, j: int) -> np.ndarray:
        unit = [(np.arange(len(own)) == j) * float(n == k) for n, own in enumerate(given)]
        return heads(respond(_wide_units(detail, k)[j]), unit)

    keys = [(k, j) for k in coupled for j in range(len(given[k]))]
    loaded = [(k, j) for k, own in enumerate(given) for j in np.flatnonzero(own).tolist()]
    columns = {key: column(*key) for key in dict.fromkeys(keys + loaded)}
    defects = heads(plain, [0 * own for own in given])
    defects += sum(given[k][j] * columns[k, j] for k, j in loaded)
    defects += np.concatenate([goal.rate_weights(k, len(given[k])) for k in coupled])
    owners = np.array([k for k, _ in keys])
    groups = [owners == k for k in coupled if screens[k].well.head is None]
    sums = [0.0] * len(groups)
    if total is not None:
        groups, sums = [*groups, owners >= 0], [*sums, -total]
    members = np.reshape(groups, (len(groups), len(keys))).astype(float)
    matrix = np.transpose([columns[key] for key in keys])
    system = np.block([[matrix, members.T], [members, np.zeros((len(groups),) * 2)]])
    found = np.linalg.solve(system, np.append(-defects, sums))
    rates = [
        own + found[: len(keys)][owners == k] if k in coupled else own
        for k, own in enumerate(given)
    ]
    return rates, 0.0 if total is None else float(found[-1])
