"""A 3D view on Matplotlib axes: PyVista renders the body, and Matplotlib sets the texts."""

from typing import Any

import numpy as np

from fvfenicsx.output.drawing.figures import DOTS
from fvfenicsx.output.drawing.keys import SMALL, draw_keys, halo, marker_style
from fvfenicsx.output.drawing.picture import Picture
from fvfenicsx.output.drawing.scene import axis_marks, lifted

_LETTER = 16  # pixels


def draw_solid(axes: Any, picture: Picture, plotter: Any, own: bool) -> None:
    """The axes count the pixels of the plotter's image, from its centre."""
    image, camera = plotter.screenshot(return_img=True), plotter.camera
    right = np.cross(camera.direction, camera.up)
    screen = np.array([right, np.cross(right, camera.direction)]).T
    screen *= len(image) / (2 * camera.parallel_scale) / np.linalg.norm(screen, axis=0)
    half = np.array(image.shape[1::-1]) / 2
    axes.imshow(image, extent=(-half[0], half[0], -half[1], half[1]), interpolation="none")
    axes.set_axis_off()

    def seen(points: np.ndarray) -> np.ndarray:
        return (points - camera.focal_point) @ screen

    frame = picture.frame
    used = [*seen(np.indices((2, 2, 2)).reshape(3, -1).T * frame.sides)]
    for place, text, align in axis_marks(frame)[1]:
        axes.text(*seen(place), text, ha=align, va="center", fontsize=SMALL, parse_math=False)
        used.append(seen(place) + np.array([1 if align == "left" else -1, 0]) * _LETTER * len(text))
    for lines in picture.lines:  # wells are seen through the ground
        for ends in seen(frame.place(lines.segments)) if lines.role == "screens" else ():
            axes.plot(*ends.T, color=lines.colour, linewidth=lines.width / 2, dashes=(1.5, 1))
    for points in picture.points:
        axes.plot(*seen(frame.place(points.places)).T, gid="wells", **marker_style(points))
    for label in picture.labels:
        style = {"ha": "center", "va": "center", "fontsize": SMALL - 1, "path_effects": halo()}
        axes.text(*seen(lifted(frame, label.place)), label.text, gid="contour label", **style)
    low, high = np.min(used, axis=0) - _LETTER, np.max(used, axis=0) + _LETTER
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if own:
        axes.figure.set_size_inches((high - low) / DOTS)
    draw_keys(axes, picture, picture.colours.mappable(), own)
