"""Streamlines of the total flux."""

from typing import Any

import numpy as np

from fvfenicsx.output.drawing.picture import Arrows, Lines, Picture
from fvfenicsx.output.drawing.pixels import rasterized
from fvfenicsx.output.pictures import fields
from fvfenicsx.output.pictures.flow import tracing
from fvfenicsx.output.pictures.view import View
from fvfenicsx.parallel import together
from fvfenicsx.schemes.solution import Solution

_USUAL, _USUAL_SOLID = 24, 60  # lines across a flat picture, and in a 3D view
_SAMPLES = 600  # of the flux, along a flat picture
_LINES_PER_DENSITY, _LEAST_LINES = 30, 8  # the first is Matplotlib's; the last across a thin side
_HEAD = 0.014  # of the frame
_DARK = 0.45  # on a scale that starts darker than this, the lines are white


def add_streamlines(picture: Picture, view: View, solution: Solution, count: int) -> None:
    """Evenly spaced on a flat picture. In a 3D view each carries about the same flow."""
    comm, frame = view.grid.comm, view.frame
    if frame.flat:
        table, degree = fields.flux_table(solution)
        pieces = fields.for_degree(view.pieces(), degree)
        triangles = view.gather(pieces.points)
        flux = view.gather(fields.polynomial_values(table, degree, pieces))
    else:
        flow = tracing.gathered(view, solution)
    with together(comm):
        if comm.rank == 0 and frame.flat:
            add_paths(
                picture, view, *_even(view, triangles, flux, _USUAL if count is True else count)
            )
        elif comm.rank == 0:
            add_paths(picture, view, *_from_inflows(flow, _USUAL_SOLID if count is True else count))


def _even(
    view: View, triangles: np.ndarray, flux: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """By Matplotlib, in drawing coordinates. On a slice they follow the part in its plane."""
    from matplotlib.figure import Figure

    frame = view.frame
    sides = frame.sides[frame.axes]
    shares, vectors = frame.place(triangles)[..., frame.axes] / sides, frame.scale(flux)
    size = np.maximum(np.ceil(_SAMPLES * sides), _LINES_PER_DENSITY).astype(int)
    images = np.array([rasterized(shares, vectors[..., axis], *size) for axis in frame.axes])
    speeds = np.hypot(*images)
    still = ~(speeds > tracing.NOISE**2 * np.abs(vectors).max())
    if still.all():
        return triangles[:0, :2], np.zeros(0, int)
    x, y = ((np.arange(n) + 0.5) / n * side for n, side in zip(size, sides))
    units = np.ma.array(images / np.where(still, 1, speeds), mask=[still, still])
    density = np.maximum(count * sides, min(count, _LEAST_LINES)) / _LINES_PER_DENSITY
    spacing: Any = np.maximum(density, 0.1)
    found = Figure().subplots().streamplot(x, y, units[0], units[1], density=spacing)
    paths = [frame.points(path / sides) for path in found.lines.get_segments()]
    segments = [np.stack([path[:-1], path[1:]], axis=1) for path in paths]
    numbers = np.repeat(np.arange(len(paths)), [len(path) - 1 for path in paths]).astype(int)
    return np.concatenate([triangles[:0, :2], *segments]), numbers


def _from_inflows(flow: tracing.Flow, count: int) -> tuple[np.ndarray, np.ndarray]:
    edge, gains, sources = tracing.inflows(flow)
    gains = gains - flow.outflows * (edge & (-flow.outflows > flow.noise))
    if not (total := gains.sum() + sources.sum()):  # it can only circle
        sources = np.abs(flow.outflows).sum(axis=1)
        total = sources.sum() or 1.0
    cells, weights, sides = tracing.scattered(flow, gains, sources, total / count)
    segments, numbers = tracing.trace(flow, cells, weights)
    first = tracing.from_wells(flow, cells[: len(sides)], sides, weights[: len(sides)])
    return np.concatenate([segments, first]), np.append(numbers, np.full(len(first), -1))


def add_paths(picture: Picture, view: View, segments: np.ndarray, numbers: np.ndarray) -> None:
    """Draw those in the frame. Each of the `numbers` but -1 gets an arrowhead halfway."""
    frame = view.frame
    segments, kept = view.clipped(segments)
    order = np.argsort(kept, kind="stable")
    segments, numbers = segments[order], numbers[kept[order]]
    picture.lines.append(Lines(segments, "streamlines", _colour(picture), 0.7))
    segments, numbers = segments[numbers >= 0], numbers[numbers >= 0]
    vectors = segments[:, 1] - segments[:, 0]
    lengths = np.linalg.norm(frame.scale(vectors), axis=1)
    totals = np.bincount(numbers, lengths)
    halves = (np.cumsum(totals) - totals / 2)[totals > 3 * _HEAD]
    rows = np.searchsorted(np.cumsum(lengths), halves)
    picture.heads = Arrows(segments[rows].mean(axis=1), vectors[rows], _HEAD)


def _colour(picture: Picture) -> str:
    if not picture.frame.flat:
        return "navy"
    colours = picture.colours
    brightness = colours.mappable().to_rgba(np.array([colours.low]))[0, :3].mean()
    return "white" if brightness < _DARK and not colours.classes else "navy"
