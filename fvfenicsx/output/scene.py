"""What all PyVista pictures share. PyVista loads slowly, so it is imported on first use."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fvfenicsx.mesh.grid import Grid
from fvfenicsx.output.files import FilePath, replacing
from fvfenicsx.parallel import together

_WIDTH = 1480


def simplices(corners: np.ndarray, values: np.ndarray | None = None) -> Any:
    """A PyVista grid of separate lines, triangles or tetrahedra.

    Args:
        corners: (n, vertices, d) Coordinates.
        values: (n, vertices) for each corner, or (n,) for each cell.
    """
    import pyvista

    count, width, dim = corners.shape
    kind = {2: pyvista.CellType.LINE, 3: pyvista.CellType.TRIANGLE, 4: pyvista.CellType.TETRA}
    points = np.pad(corners.reshape(-1, dim), ((0, 0), (0, 3 - dim)))
    data = pyvista.UnstructuredGrid(
        {kind[width]: np.arange(len(points)).reshape(count, width)}, points
    )
    if values is not None:
        (data.point_data if values.ndim == 2 else data.cell_data)["values"] = values.ravel()
    return data


def arrows(tails: np.ndarray, vectors: np.ndarray, values: np.ndarray) -> Any:
    """PyVista arrows, from (n, 3) points along (n, 3) vectors, with a value for each."""
    import pyvista

    cloud = pyvista.PolyData(tails)
    cloud.point_data.update({"vectors": vectors, "values": values})
    shape = pyvista.Arrow(tip_length=0.35, tip_radius=0.14, shaft_radius=0.04)
    return cloud.glyph(orient="vectors", scale="vectors", geom=shape)


def round_ticks(low: float, high: float) -> list[float]:
    """A few round numbers in a range."""
    from matplotlib.ticker import MaxNLocator

    values = np.array(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    inside = values[np.abs((values - low) / (high - low) - 0.5) <= 0.5 + 1e-9]
    return np.where(np.abs(inside) < 1e-9 * (high - low), 0.0, np.clip(inside, low, high)).tolist()


def _choose_renderer() -> None:
    """Without a screen VTK needs EGL or OSMesa, and ends the process if it finds neither."""
    if sys.platform != "linux" or {"DISPLAY", "VTK_DEFAULT_OPENGL_WINDOW"} & set(os.environ):
        return
    for library, window in (("libEGL.so.1", "vtkEGL"), ("libOSMesa.so.8", "vtkOSOpenGL")):
        with contextlib.suppress(OSError):
            ctypes.CDLL(library)
            os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = f"{window}RenderWindow"
            return
    raise RuntimeError(
        "pictures without a screen need EGL; on Debian or Ubuntu, install it with "
        "`apt-get install libegl1 libgl1 libgl1-mesa-dri`"
    )


def visible(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The triangles that can be seen, as (n,) cells and (n, 3) corners: in 3D, the boundary."""
    if grid.dim == 3:
        return grid.boundary.cells, grid.boundary.corners
    return np.arange(grid.count), np.broadcast_to(np.arange(3), grid.cells.shape)


class Scene:
    """Gathers what is to be drawn on rank 0, and draws it there."""

    def __init__(self, grid: Grid) -> None:
        self._comm, self._dim = grid.comm, grid.dim
        self.lower, self.upper = grid.bounds
        sides = self.upper - self.lower
        # A thin section is drawn with its thickness exaggerated; the axes show the true sizes.
        self._stretch = np.where(sides < sides.max() / 6, sides.max() / (3 * sides), 1)
        self.sides = sides * self._stretch / sides.max()
        self._stretch /= sides.max()

    def gather(self, array: np.ndarray) -> np.ndarray:
        """All ranks' rows, on rank 0."""
        return np.concatenate(self._comm.gather(array) or [array[:0]])

    def place(self, points: np.ndarray) -> np.ndarray:
        """Drawing coordinates, which single precision holds even for map coordinates."""
        return self.scale(points - self.lower)

    def scale(self, vectors: np.ndarray) -> np.ndarray:
        return vectors * self._stretch

    def colour_bar(self, title: str, values: np.ndarray, **options: Any) -> dict[str, Any]:
        """Arguments of `add_mesh` for a colour bar with round numbers."""
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        if high - low <= 1e-6 * max(abs(low), abs(high)):
            low, high = low - (abs(low) or 1) / 100, high + (abs(low) or 1) / 100
        ticks = round_ticks(low, high)
        labels = {tick: f" {tick:.7g}" for tick in ticks}
        bar = {"title": f"{title}\n", "vertical": True, "n_labels": 0, "font_family": "arial"}
        bar |= {"position_x": 0.91, "position_y": 0.17, "height": 0.7, "width": 0.05}
        bar |= {"title_font_size": 26, "label_font_size": 22}
        style = {"cmap": "viridis", "clim": (low, high), "annotations": labels}
        return {"scalars": "values", "scalar_bar_args": bar} | style | options

    def render(self, draw: Callable[[Any], object], path: FilePath | None, show: bool) -> Any:
        """Call `draw(plotter)` on rank 0, add axes, and save or show the picture."""
        plotter = None
        with together(self._comm):
            if self._comm.rank == 0:
                _choose_renderer()
                plotter = self._plotter(show)
                draw(plotter)
                (self._flat_view if self._dim == 2 else self._solid_view)(plotter)
                if show:
                    plotter.show(auto_close=False)
                if path is not None:
                    with replacing(Path(path)) as draft:
                        plotter.screenshot(draft)
        return plotter

    def _plotter(self, show: bool) -> Any:
        import pyvista

        height = (
            1050 if self._dim == 3 else int(min(1000 * self.sides[1] / self.sides[0], 900) + 220)
        )
        plotter = pyvista.Plotter(off_screen=not show, window_size=[_WIDTH, height])
        plotter.set_background("white")
        plotter.enable_anti_aliasing("ssaa")
        return plotter

    def _draw_axis(self, plotter: Any, axis: int, start: Any, outward: Any, align: str) -> None:
        """An axis along an edge of the bounding box, with its ticks pointing `outward`."""
        along, start, outward = np.eye(3)[axis], np.array(start, float), np.array(outward, float)
        marks = [
            (start + (tick - self.lower[axis]) * self._stretch[axis] * along, f"{tick:.9g}")
            for tick in round_ticks(self.lower[axis], self.upper[axis])
        ]
        lines = [
            [start, start + self.sides[axis] * along],
            *([p, p + 0.012 * outward] for p, _ in marks),
        ]
        plotter.add_mesh(simplices(np.array(lines)), color="black", line_width=2, lighting=False)
        widest = max(len(text) for _, text in marks) if align != "center" else 2
        labels = [
            (point + (0.02 if align != "center" else 0.035) * outward, text)
            for point, text in marks
        ]
        middle = start + self.sides[axis] * along / 2
        labels.append((middle + (0.05 + 0.016 * widest) * outward, "xyz"[axis]))
        plotter.add_point_labels(
            np.array([point for point, _ in labels]),
            [text for _, text in labels],
            font_size=22,
            font_family="arial",
            bold=False,
            text_color="black",
            shape=None,
            show_points=False,
            always_visible=True,
            justification_horizontal=align,
            justification_vertical="center",
        )

    def _flat_view(self, plotter: Any) -> None:
        self._draw_axis(plotter, 0, (0, -0.015, 0), (0, -1, 0), "center")
        self._draw_axis(plotter, 1, (-0.015, 0, 0), (-1, 0, 0), "right")
        height = plotter.window_size[1]
        pixels = min(1000 / self.sides[0], (height - 220) / self.sides[1])
        x, y = self.sides / 2 + np.array([20, -35]) / pixels
        plotter.enable_parallel_projection()
        plotter.camera_position = [(x, y, 3), (x, y, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = height / (2 * pixels)

    def _solid_view(self, plotter: Any) -> None:
        self._draw_axis(plotter, 0, (0, 0, 0), (0, -1.6, -0.6), "center")
        self._draw_axis(plotter, 1, (self.sides[0], 0, 0), (1.6, 0, -0.6), "left")
        self._draw_axis(plotter, 2, (0, 0, 0), (-0.9, -0.5, 0), "right")
        centre = self.sides / 2 + np.array([0.07, 0.04, -0.04])
        plotter.enable_parallel_projection()
        plotter.camera_position = [
            tuple(centre + np.array([2.2, -3.6, 2.2])),
            tuple(centre),
            (0, 0, 1),
        ]
        plotter.camera.parallel_scale = 0.47 * np.linalg.norm(self.sides) + 0.08
