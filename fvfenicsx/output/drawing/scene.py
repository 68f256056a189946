"""A picture as a PyVista `Plotter`. Building one draws nothing yet."""

import contextlib
import ctypes
import os
import sys
from typing import Any

import numpy as np

from fvfenicsx.output.drawing.fonts import best_file, lacking
from fvfenicsx.output.drawing.frame import TO_EYE, Frame, round_ticks
from fvfenicsx.output.drawing.keys import wrapped
from fvfenicsx.output.drawing.picture import Arrows, Picture

type Mark = tuple[np.ndarray, str, str]  # a place as drawn, its text, and how that is aligned

_WIDTH, _SOLID_HEIGHT, _FLAT_SIDE, _MARGINS = 1480, 1050, 1000, 280  # pixels
_FONT, _LINE = 22, 90  # pixels, and the letters that then fit across the window
_FONT_FILE = 4  # VTK's number for a family that is given by its file
_PIXELS_PER_POINT = 2.8
_LIFT = 2e-3  # lines lie this much nearer to the eye, or their surface would hide them


def has_renderer() -> bool:
    """Without a screen VTK needs EGL or OSMesa, and ends the process if it finds neither."""
    if sys.platform != "linux" or {"DISPLAY", "VTK_DEFAULT_OPENGL_WINDOW"} & set(os.environ):
        return True
    for library, window in (("libEGL.so.1", "vtkEGL"), ("libOSMesa.so.8", "vtkOSOpenGL")):
        with contextlib.suppress(OSError):
            ctypes.CDLL(library)
            os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = f"{window}RenderWindow"
            return True
    return False


def _padded(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def _simplices(corners: np.ndarray, values: np.ndarray | None = None) -> Any:
    """Separate lines or triangles, from (n, vertex, 3) corners and (n, vertex) or (n,) values."""
    import pyvista

    count, width, _ = corners.shape
    kind = {2: pyvista.CellType.LINE, 3: pyvista.CellType.TRIANGLE}[width]
    cells = {kind: np.arange(count * width).reshape(count, width)}
    data = pyvista.UnstructuredGrid(cells, corners.reshape(-1, 3))
    if values is not None:
        (data.point_data if values.ndim == 2 else data.cell_data)["values"] = values.ravel()
    return data


def _to_eye(frame: Frame) -> np.ndarray:
    return np.cross(*np.eye(3)[frame.axes]) if frame.flat else TO_EYE


def lifted(frame: Frame, points: np.ndarray) -> np.ndarray:
    """(..., 3) Drawing coordinates, just in front of the surface."""
    return _padded(frame.place(points)) + _LIFT * _to_eye(frame)


def build(picture: Picture, show: bool) -> Any:
    """The `Plotter`, with all but its texts."""
    import pyvista

    if not has_renderer():
        raise RuntimeError(
            "a 3D view without a screen needs EGL, though a slice does not; on Debian or Ubuntu, "
            "install it with `apt-get install libegl1 libgl1 libgl1-mesa-dri`"
        )
    frame, colours = picture.frame, picture.colours
    plotter = pyvista.Plotter(off_screen=not show, window_size=[_WIDTH, _height(frame)])
    plotter.set_background("white")
    plotter.enable_anti_aliasing("ssaa")
    coloured = {"scalars": "values", "cmap": colours.mappable().cmap, "show_scalar_bar": False}
    coloured |= {"clim": (colours.low, colours.high), "log_scale": colours.log}
    if len(picture.triangles):
        values = np.maximum(picture.values, colours.low) if colours.log else picture.values
        surface = _simplices(_padded(frame.place(picture.triangles)), values)
        light = {"lighting": not frame.flat, "ambient": 0.35, "diffuse": 0.7}
        plotter.add_mesh(surface, opacity=picture.opacity, **light, **coloured)
    if picture.arrows and len(picture.arrows.places):
        plain = {"color": "orangered", "lighting": False}
        plotter.add_mesh(_glyphs(frame, picture.arrows), **(plain if frame.flat else coloured))
    for lines in picture.lines:
        if len(lines.segments):
            plotter.add_mesh(
                _simplices(lifted(frame, lines.segments)),
                color=lines.colour,
                line_width=max(_PIXELS_PER_POINT * lines.width, 1),
                opacity=lines.opacity,
                lighting=False,
            )
    for points in picture.points:
        plotter.add_points(lifted(frame, points.places), color=points.colour, point_size=16)
    plotter.add_mesh(_simplices(axis_marks(frame)[0]), color="black", line_width=2, lighting=False)
    _aim(plotter, frame)
    return plotter


def _glyphs(frame: Frame, arrows: Arrows) -> Any:
    import pyvista

    vectors = _padded(arrows.drawn(frame))
    cloud = pyvista.PolyData(lifted(frame, arrows.places) - vectors / 2)
    cloud.point_data.update({"vectors": vectors, "values": np.linalg.norm(arrows.vectors, axis=1)})
    shape = pyvista.Arrow(tip_length=0.35, tip_radius=0.14, shaft_radius=0.04)
    return cloud.glyph(orient="vectors", scale="vectors", geom=shape)


def _height(frame: Frame) -> int:
    if not frame.flat:
        return _SOLID_HEIGHT
    across, up = frame.sides[frame.axes]
    return int(_FLAT_SIDE * min(up / across, 0.9)) + _MARGINS


def _aim(plotter: Any, frame: Frame) -> None:
    sides, height = frame.sides[frame.axes], _height(frame)
    centre = _padded(frame.place(frame.points(np.full(len(sides), 0.5))))
    if frame.flat:
        half = height / 2 / min(_FLAT_SIDE / sides[0], (height - _MARGINS) / sides[1])
    else:
        centre, half = centre + np.array([0.07, 0.04, -0.04]), 0.47 * np.linalg.norm(sides) + 0.14
    plotter.enable_parallel_projection()
    up = np.eye(3)[frame.axes[-1]]
    plotter.camera_position = [tuple(centre + 5 * _to_eye(frame)), tuple(centre), tuple(up)]
    plotter.camera.parallel_scale = half


def axis_marks(frame: Frame) -> tuple[np.ndarray, list[Mark]]:
    """Axes along edges of the frame: their (n, 2, 3) lines with ticks, and their texts."""
    origin = _padded(frame.place(frame.points(np.zeros(len(frame.axes)))))
    if frame.flat:
        across, up = np.eye(3)[frame.axes]
        edges = [(origin - 0.015 * up, -up, "center"), (origin - 0.015 * across, -across, "right")]
    else:
        edges = [
            (origin, np.array([0, -1.6, -0.6]), "right"),
            (origin + frame.sides * (1, 0, 0), np.array([1.6, 0, -0.6]), "left"),
            (origin, np.array([-0.9, -0.5, 0]), "right"),
        ]
    lines, marks = [], []
    for axis, limits, (start, outward, align) in zip(frame.axes, frame.limits, edges):
        along = frame.sides[axis] * np.eye(3)[axis]
        ticks = round_ticks(limits[0], limits[1], int(np.clip(12 * frame.sides[axis], 1, 5)))
        places = [start + (tick - limits[0]) / np.ptp(limits) * along for tick in ticks]
        texts = [f"{tick:.12g}" for tick in ticks]
        lines += [[start, start + along], *([p, p + 0.012 * outward] for p in places)]
        gap, widest = (0.035, 2) if align == "center" else (0.025, max(map(len, texts)))
        marks += [(p + gap * outward, text, align) for p, text in zip(places, texts)]
        beyond = outward / np.linalg.norm(outward) * (0.06 + 0.017 * widest)
        marks.append((start + along / 2 + gap * outward + beyond, frame.title(axis), align))
    return np.array(lines), marks


def _plain(text: str) -> str:
    """VTK would read $...$ as a formula, and | as the edge of a column."""
    return text.replace("$", r"\$").replace("|", "\N{DIVIDES}")


def inscribe(plotter: Any, picture: Picture) -> None:
    """Add the texts and the colour bar."""
    frame, colours = picture.frame, picture.colours
    plotter.suppress_rendering = True  # or each text would render it anew
    marks = axis_marks(frame)[1]
    marks += [(lifted(frame, label.place), label.text, "center") for label in picture.labels]
    for align in sorted({mark[2] for mark in marks}):
        places, texts, _ = zip(*(mark for mark in marks if mark[2] == align))
        plotter.add_point_labels(
            np.array(places),
            list(map(_plain, texts)),
            font_size=_FONT,
            font_file=best_file("".join(texts)),
            bold=False,
            text_color="black",
            shape=None,
            show_points=False,
            always_visible=True,
            justification_horizontal=align,
            justification_vertical="center",
        )
    heading = "\n".join(filter(None, [picture.title, picture.caption]))
    for corner, text in ("upper_left", heading), ("upper_right", colours.label):
        if text:
            text = _plain(wrapped(text, _LINE / 2 if text.isascii() else _LINE / 3))
            actor = plotter.add_text(
                text, position=corner, color="black", font_file=best_file(text)
            )
            actor.SetMinimumFontSize(_FONT)
            actor.SetMaximumFontSize(_FONT)
    coloured = (getattr(actor, "mapper", None) for actor in plotter.actors.values())
    if mapper := next((m for m in coloured if getattr(m, "array_name", "") == "values"), None):
        names = {float(k): name for k, name in enumerate(colours.classes)}
        names = names or {tick: f"{tick:.10g}" for tick in colours.ticks()}
        mapper.lookup_table.annotations = {k: f"{_plain(name)} " for k, name in names.items()}
        place = {"position_x": 0.95, "position_y": 0.12, "height": 0.7, "width": 0.04}
        bar = plotter.add_scalar_bar(
            colours.label, mapper=mapper, n_labels=0, vertical=True, label_font_size=_FONT, **place
        )
        bar.SetTitle("")  # it stands in the corner, where it has room
        font = bar.GetAnnotationTextProperty()
        font.SetFontFamily(_FONT_FILE)
        font.SetFontFile(best_file("".join(names.values())))
    plotter.suppress_rendering = False


def unwritable(picture: Picture) -> str:
    """The characters that `inscribe` leaves blank."""
    texts = picture.title or "", picture.caption, picture.colours.label, *picture.colours.classes
    return "".join(lacking(text, best_file(text)) for text in texts)
