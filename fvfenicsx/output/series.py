"""The observations of a run, against time."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError, check_choice, check_type
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.output.drawing.figures import chart
from fvfenicsx.output.drawing.keys import literal_legend, wrapped
from fvfenicsx.output.files import FilePath

# Of a logarithmic axis of values. More would leave most of the picture to the solver's error ahead
# of a front.
_MOST_DECADES = 6
_MOST_DOTS = 60  # with more steps than this, a dot for each would only thicken the line
_COLOURS, _MARKERS = 10, ".x+1234"  # once Matplotlib's colours are used up, the marker changes
_LETTERS = 48  # in a line of an axis's label
_INSIDE, _ROWS = 6, 16  # the entries of a legend on the axes, and of a column beside them


def observations(run: Evolution, names: Any = None) -> dict[Any, np.ndarray]:
    """Those of one name or of several, in their order; by default all. Never none."""
    if not run.observed:
        raise InputError(
            "the run has no observations; ask for them with evolve(..., observe={name: point})"
        )
    if names is None:
        return run.observed

    def known(name: object) -> bool:
        return isinstance(name, Hashable) and name in run.observed

    single = known(names) or isinstance(names, str) or not isinstance(names, Iterable)
    chosen = [names] if single else list(names)
    if not chosen or not all(map(known, chosen)):
        found = next((f"holds {name!r:.60}" for name in chosen if not known(name)), "is empty")
        raise InputError(f"names {found}; the run observed {', '.join(map(repr, run.observed))}")
    return {name: run.observed[name] for name in chosen}


def plot_series(
    run: Evolution,
    path: FilePath | None = None,
    *,
    names: str | Iterable[str] | None = None,
    log: str | None = None,
    xlabel: str = "time",
    ylabel: str = "u",
    ax: Any = None,
    show: bool = False,
) -> Any:
    """The observations against time.

    Args:
        names: Those to draw; by default all.
        log: The logarithmic axes: "x", "y" or "xy". On "y", negative values are drawn by their
            size and dashed, and the axis spans at most six decades.
        ax: Matplotlib axes to draw on.

    Returns:
        The Matplotlib `Figure` on rank 0, and `None` on the others.
    """
    check_type("run", run, Evolution, "an Evolution, which evolve returns")
    if log is not None:
        check_choice("log", log, ("x", "y", "xy"))
    series = observations(run, names)

    def draw(axes: Any) -> None:
        axes.set_xlabel(wrapped(str(xlabel), _LETTERS), parse_math=False)
        axes.set_ylabel(wrapped(str(ylabel), _LETTERS), parse_math=False)
        axes.ticklabel_format(useOffset=False)  # heads above a datum read as they are
        if log in ("x", "xy"):
            axes.set_xscale("log")
        table = np.array(list(series.values()))
        lines = _draw_lines(axes, run.steps, table, log in ("y", "xy") and bool(table.any()))
        if log not in ("x", "xy"):
            axes.set_xlim(left=0)
        _draw_legend(axes, lines, [*map(str, series), "negative"][: len(lines)], ax is None)

    return chart(run.solution.problem.domain.grid.comm, draw, path, ax, show)


def _draw_lines(axes: Any, times: np.ndarray, table: np.ndarray, logarithmic: bool) -> list[Any]:
    """A line for each row, and then one that stands for the dashed ones, if any can be seen."""
    lines, sizes = [], np.abs(table)
    for number, values in enumerate(table):
        turn, colour = divmod(number, _COLOURS)
        style: dict[str, Any] = {"color": f"C{colour}"}
        if turn or len(times) <= _MOST_DOTS:
            every = -(-len(times) // _MOST_DOTS)
            style |= {"marker": _MARKERS[turn % len(_MARKERS)], "markersize": 5, "markevery": every}
        if not logarithmic:
            lines += axes.plot(times, values, **style)
            continue
        lines += axes.plot(times, np.where(values > 0, values, np.nan), **style)
        if (values < 0).any():
            axes.plot(times, np.where(values < 0, -values, np.nan), linestyle="--", **style)
    if logarithmic:
        axes.set_yscale("log")
        floor = sizes.max() / 10**_MOST_DECADES
        if sizes[sizes > 0].min() < floor:
            axes.set_ylim(floor, 2 * sizes.max())
        if (table < -floor).any():
            lines += axes.plot([], [], color="0.4", linestyle="--")
    return lines


def _draw_legend(axes: Any, lines: list[Any], names: list[str], own: bool) -> None:
    place: dict[str, Any] = {"loc": "best"}
    if len(lines) > _INSIDE:
        columns = -(-len(lines) // _ROWS)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": columns}
    legend = literal_legend(axes, list(zip(names, lines)), frameon=False, **place)
    if len(lines) > _INSIDE and own:
        figure = axes.figure
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
