"""The colour bar, the legend and the caption of a picture, by Matplotlib."""

import textwrap
from typing import Any

import numpy as np

from fvfenicsx.output.drawing.picture import Picture, Points

SMALL = 8  # points
_BAR_GAP, _BAR_WIDTH, _BELOW = 0.15, 0.16, 0.5  # inches; the last leaves room for an axis
_LETTER = 0.07  # inches, at that size
_LEAST_LINE = 24  # letters, below which a text is not wrapped


def halo(width: float = 2.2, colour: str = "white") -> list[Any]:
    """Makes a text or a line legible on any colour."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground=colour)]


def marker_style(points: Points) -> dict[str, Any]:
    face = {"markerfacecolor": points.colour, "markeredgecolor": "black", "markeredgewidth": 0.7}
    return {"linestyle": "", "marker": points.marker, "markersize": 6, "zorder": 4} | face


def wrapped(text: str, letters: float) -> str:
    width = max(int(letters), _LEAST_LINE)
    return "\n".join(textwrap.fill(line, width) for line in text.split("\n"))


def draw_keys(axes: Any, picture: Picture, scale: Any, own: bool) -> None:
    """On our `own` figure they lie beside the axes; on the user's they share the axes' room."""
    size = axes.get_position().size * axes.figure.get_size_inches()
    if not picture.colours.classes:
        _draw_bar(axes, picture, scale, size, own)
    _draw_legend(axes, picture, scale, size, own)
    caption = wrapped(picture.caption, size[0] / _LETTER)
    if caption:
        place = {"xycoords": "axes fraction", "xytext": (0, 5), "textcoords": "offset points"}
        axes.annotate(caption, (0, 1), va="bottom", fontsize=SMALL, parse_math=False, **place)
    if picture.title:
        pad = 6 + 1.4 * SMALL * len(caption.splitlines())
        title = wrapped(picture.title, size[0] / _LETTER * SMALL / 12)
        axes.set_title(title, loc="left", pad=pad, parse_math=False)


def _draw_bar(axes: Any, picture: Picture, scale: Any, size: np.ndarray, own: bool) -> None:
    colours = picture.colours
    if own:
        place = {"cax": axes.inset_axes([1 + _BAR_GAP / size[0], 0, _BAR_WIDTH / size[0], 1])}
    else:
        height = axes.get_position().height / axes.get_position(original=True).height
        place = {"ax": axes, "shrink": height, "fraction": 0.08, "pad": 0.03}
    bar = axes.figure.colorbar(scale, extend=colours.extend, **place)
    bar.set_label(wrapped(colours.label, size[1] / _LETTER), parse_math=False)
    bar.ax.tick_params(labelsize=SMALL + 1, which="both")
    if not colours.log:  # no offset or common factor, which is easily overlooked
        ticks = colours.ticks()
        bar.set_ticks(ticks, labels=[number(tick) for tick in ticks])


def number(value: float) -> str:
    return f"{value:.10g}".replace("-", "\N{MINUS SIGN}")


def _draw_legend(axes: Any, picture: Picture, scale: Any, size: np.ndarray, own: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.transforms import offset_copy

    seen = set(np.unique(picture.values)) if picture.colours.classes else ()
    entries: list[tuple[str, Any]] = [
        (name, Patch(color=scale.to_rgba(k)))
        for k, name in enumerate(picture.colours.classes)
        if k in seen
    ]
    entries += [
        (lines.name, Line2D([], [], color=lines.colour, linewidth=lines.width))
        for lines in picture.lines
        if lines.name and len(lines.segments)
    ]
    entries += [(p.name, Line2D([], [], **marker_style(p))) for p in picture.points]
    if not entries:
        return
    place: dict[str, Any] = {"loc": "upper right", "framealpha": 0.85}
    if own:
        widest = _LETTER * (7 + max(len(name) for name, _ in entries))
        below = offset_copy(axes.transAxes, axes.figure, y=-_BELOW * axes.axison)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        place |= {"ncols": max(int((size[0] + 1) / widest), 1), "frameon": False}
    literal_legend(axes, entries, fontsize=SMALL, **place)


def literal_legend(axes: Any, entries: list[tuple[str, Any]], **options: Any) -> Any:
    """As labels, Matplotlib would drop the names with a leading _, and read $...$ as a formula."""
    legend = axes.legend([handle for _, handle in entries], ["name"] * len(entries), **options)
    for text, (name, _) in zip(legend.get_texts(), entries):
        text.set(text=name, parse_math=False)
    return legend
