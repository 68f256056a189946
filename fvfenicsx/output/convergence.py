"""The history of an adaptive run, as a plot and as a table."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.output.files import FilePath, replacing
from fvfenicsx.parallel import together
from fvfenicsx.schemes.solution import scheme_degree


def save_history(result: Result, path: FilePath) -> None:
    """Write one CSV row for each level; a missing bound or tolerance is an empty field."""
    check_type("result", result, Result, "a Result")
    comm, names = (
        result.solution.problem.domain.grid.comm,
        ["dofs", "estimate", "lower", "guaranteed", "tolerance", "seconds"],
    )
    with together(comm):
        if comm.rank == 0:
            with replacing(Path(path)) as draft, draft.open("w", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(
                    ["level", *names, *(f"{phase}_seconds" for phase in result.history[0].phases)]
                )
                for number, level in enumerate(result.history):
                    writer.writerow(
                        [number, *(getattr(level, name) for name in names), *level.phases.values()]
                    )


def plot_convergence(
    result: Result,
    path: FilePath | None = None,
    *,
    errors: Sequence[float] | None = None,
    show: bool = False,
) -> Any:
    """Both bounds against the unknowns, with the best slope that the degree can have.

    Args:
        errors: The true error of each level, if known.

    Returns:
        The Matplotlib `Figure` on rank 0, and `None` on the others.
    """
    check_type("result", result, Result, "a Result")
    if errors is not None and len(errors) != len(result.history):
        raise InputError(f"errors has {len(errors)} values, for {len(result.history)} levels")
    comm, figure = result.solution.problem.domain.grid.comm, None
    with together(comm):
        if comm.rank == 0:
            from matplotlib import pyplot
            from matplotlib.figure import Figure

            figure = (pyplot.figure if show else Figure)(figsize=(5.5, 4), layout="constrained")
            _draw(figure.subplots(), result, errors)
            if path is not None:
                with replacing(Path(path)) as draft:
                    figure.savefig(draft, dpi=200)
            if show:
                pyplot.show()
    return figure


def _draw(axes: Any, result: Result, errors: Sequence[float] | None) -> None:
    history, estimate = result.history, result.estimate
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
    order = estimate.order * scheme_degree(result.solution.scheme)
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
    measure = (
        "error of the goal"
        if estimate.value is not None
        else ("energy error", "$L^2$ error")[int(estimate.order) - 1]
    )
    axes.set(
        xscale="log",
        yscale="log" if upper.any() else "linear",
        xlabel="unknowns $N$",
        ylabel=measure,
    )
    axes.legend(frameon=False)
