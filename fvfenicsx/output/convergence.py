"""The history of an adaptive run, as a plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.output.drawing.figures import chart
from fvfenicsx.output.files import FilePath, estimate_of
from fvfenicsx.schemes.solution import scheme_degree


def plot_convergence(
    result: Result | Evolution,
    path: FilePath | None = None,
    *,
    errors: Sequence[float] | None = None,
    ax: Any = None,
    show: bool = False,
) -> Any:
    """Both bounds against the unknowns, with the best slope that the degree can have.

    Args:
        errors: The true error of each level, if known.
        ax: Matplotlib axes to draw on.

    Returns:
        The Matplotlib `Figure` on rank 0, and `None` on the others.
    """
    if not isinstance(result, Evolution):
        check_type("result", result, Result, "a Result or an Evolution")
    estimate = estimate_of(result)
    if errors is not None and len(errors) != len(result.history):
        raise InputError(f"errors has {len(errors)} values, for {len(result.history)} levels")
    comm = result.solution.problem.domain.grid.comm
    return chart(comm, lambda axes: _draw(axes, result, estimate, errors), path, ax, show)


def _draw(
    axes: Any, result: Result | Evolution, estimate: Estimate, errors: Sequence[float] | None
) -> None:
    history = result.history
    dofs, upper, lower = np.array(
        [(row.dofs, row.estimate, row.lower or None) for row in history], float
    ).T
    proven = all(row.guaranteed for row in history)
    name = "upper bound" if estimate.value is None else "half-width of the interval"
    axes.plot(dofs, upper, "v-", color="C3", label=name if proven else "estimate")
    if not np.isnan(lower).all():
        axes.plot(dofs, lower, "^-", color="C0", label="lower bound")
        axes.fill_between(dofs, lower, upper, color="0.88", linewidth=0)
    if errors is not None:
        axes.plot(dofs, errors, "k.", label="true error")
    dim = result.solution.problem.domain.grid.dim
    in_time = isinstance(result, Evolution)  # whose bound is always on the energy
    order = (1 if in_time else estimate.order) * scheme_degree(result.solution.scheme)
    ends = np.array([np.sqrt(dofs[0] * dofs[-1]), dofs[-1]])
    power = f"-{order / dim:g}" if order % dim == 0 else f"-{order:g}/{dim}"
    axes.plot(
        ends,
        0.6 * upper[-1] * (ends / dofs[-1]) ** (-order / dim),
        "k--",
        linewidth=1,
        label=f"$N^{{{power}}}$",
    )
    if history[-1].tolerance:
        axes.axhline(history[-1].tolerance, color="0.4", linestyle=":", label="tolerance")
    if in_time:
        measure = "error of the whole run"
    elif estimate.value is not None:
        measure = "error of the goal"
    else:
        measure = ("energy error", "$L^2$ error")[int(estimate.order) - 1]
    axes.set(
        xscale="log",
        yscale="log" if upper.any() else "linear",
        xlabel="unknowns $N$",
        ylabel=measure,
    )
    axes.legend(frameon=False)
