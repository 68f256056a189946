"""A 2D picture or a slice, on Matplotlib axes in the model's coordinates."""

from typing import Any

import numpy as np

from fvfenicsx.output.drawing.frame import PIXELS
from fvfenicsx.output.drawing.keys import SMALL, draw_keys, halo, marker_style
from fvfenicsx.output.drawing.picture import Arrows, Lines, Picture
from fvfenicsx.output.drawing.pixels import rasterized

INCHES = 6.0  # the longest side of the axes
_CHUNK = 20_000  # segments in one path; Agg refuses far more, and a vector file would grow slow
_ROW = 0.4  # inches, between two numbers on the upright axis
_DIGIT = 0.1  # inches, with its share of the gap between two numbers on an axis


def draw_flat(axes: Any, picture: Picture, own: bool) -> None:
    """`own` says that the figure is not the user's, and so is laid out here."""
    frame, colours = picture.frame, picture.colours
    shown, sides = frame.axes, frame.sides[frame.axes]
    if own:
        axes.figure.set_size_inches(INCHES * sides)
    shares = frame.place(picture.triangles)[..., shown] / sides
    image = rasterized(shares, picture.values, *np.ceil(PIXELS * sides).astype(int))
    scale = colours.mappable()
    drawn = axes.imshow(
        np.maximum(image, colours.low) if colours.log else image,
        cmap=scale.cmap,
        norm=scale.norm,
        origin="lower",
        extent=frame.limits.ravel(),
        aspect=frame.stretch[shown[1]] / frame.stretch[shown[0]],
        interpolation="none",
        alpha=picture.opacity,
    )
    for lines in picture.lines:
        _draw_lines(axes, lines, shown)
    for points in picture.points:
        axes.plot(*points.places[:, shown].T, gid="wells", clip_on=False, **marker_style(points))
    for label in picture.labels:
        across, up = frame.scale(label.direction)[shown]
        axes.text(
            *label.place[shown],
            label.text,
            rotation=(np.degrees(np.arctan2(up, across)) + 90) % 180 - 90,
            ha="center",
            va="center",
            fontsize=SMALL - 1,
            path_effects=halo(),
            gid="contour label",
        )
    if picture.arrows:
        _draw_arrows(axes, picture, picture.arrows, color="orangered", width=0.003)
    if picture.heads:
        shape = {"headwidth": 4, "headlength": 5, "headaxislength": 4.5, "minshaft": 1}
        colour = next(lines.colour for lines in picture.lines if lines.role == "streamlines")
        _draw_arrows(axes, picture, picture.heads, color=colour, width=0.003, **shape)
    _draw_axes(axes, picture)
    draw_keys(axes, picture, drawn, own)


def _draw_lines(axes: Any, lines: Lines, shown: list[int]) -> None:
    pale = (lines.role, lines.colour) == ("streamlines", "white")
    for start in range(0, len(lines.segments), _CHUNK):
        ends = lines.segments[start : start + _CHUNK][..., shown]
        axes.plot(
            *np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T,
            color=lines.colour,
            linewidth=lines.width,
            alpha=lines.opacity,
            solid_capstyle="round",
            gid=lines.role,
            path_effects=halo(2 * lines.width, "#00000055") if pale else None,
            clip_on=lines.name is None,  # a condition on the edge is seen at its full width
            zorder=2 if lines.name is None else 2.6,
            rasterized=len(lines.segments) > _CHUNK and lines.role == "mesh",
        )


def _draw_arrows(axes: Any, picture: Picture, arrows: Arrows, **style: Any) -> None:
    frame = picture.frame
    if len(arrows.places):
        vectors = arrows.drawn(frame) / frame.scale(np.ones(len(frame.lower)))
        style["width"] /= frame.sides[frame.axes[0]]  # it counts in widths of the axes
        axes.quiver(
            *arrows.places[:, frame.axes].T,
            *vectors[:, frame.axes].T,
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="middle",
            zorder=2.2,
            **style,
        )


def _draw_axes(axes: Any, picture: Picture) -> None:
    """Coordinates stand in full, and so far apart that they do not touch."""
    from matplotlib.ticker import MaxNLocator

    frame = picture.frame
    axes.set(xlim=frame.limits[0], ylim=frame.limits[1])
    axes.set_xlabel(frame.title(frame.axes[0]), parse_math=False)
    axes.set_ylabel(frame.title(frame.axes[1]), parse_math=False)
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    axes.tick_params(labelsize=SMALL + 1)
    digits = max(len(f"{tick:.12g}") for tick in MaxNLocator(8).tick_values(*frame.limits[0]))
    room = axes.get_position().width * axes.figure.get_figwidth() / (_DIGIT * (digits + 2))
    axes.xaxis.set_major_locator(MaxNLocator(int(np.clip(room, 1, 8)), steps=[1, 2, 5, 10]))
    # Matplotlib would choose these anew for the saved size, and push the label off its edge.
    room = axes.get_position().height * axes.figure.get_figheight() / _ROW
    axes.yaxis.set_major_locator(MaxNLocator(int(np.clip(room, 2, 8)), steps=[1, 2, 5, 10]))
