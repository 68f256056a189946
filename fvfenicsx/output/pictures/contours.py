"""Contour lines, with labels where there is room."""

from collections.abc import Callable

import numpy as np

from fvfenicsx.output.drawing.frame import TO_EYE
from fvfenicsx.output.drawing.keys import number
from fvfenicsx.output.drawing.picture import Label, Lines, Picture
from fvfenicsx.output.drawing.pixels import rasterized
from fvfenicsx.output.pictures.simplices import cut

_CANDIDATES = 200  # places that are tried on each level
# As shares of the frame: the least distance between two labels, from a label to the edge, and
# between two of one level.
_APART, _EDGE, _REPEAT = 0.055, 0.025, 0.55
_DEPTH_PIXELS = 600
_MOST_LABELS = 3  # of one level


def add_contours(picture: Picture, levels: list[float]) -> None:
    """Those of the picture's values. A level whose lines are too crowded gets no label."""
    values = picture.values if picture.continuous is None else picture.continuous
    if values.ndim == 1:
        return
    finite = np.isfinite(values).all(axis=1)
    triangles, values = picture.triangles[finite], values[finite]
    least, most = values.min(axis=1), values.max(axis=1)
    found = {}
    for level in levels:
        met = (least <= level) & (level < most)
        if len(segments := cut(triangles[met], values[met] - level)[0]):
            found[level] = segments
            picture.lines.append(Lines(segments, f"contour {level:.10g}", width=0.6))
    picture.labels += _labels(picture, found)


def _labels(picture: Picture, contours: dict[float, np.ndarray]) -> list[Label]:
    """Each lies as far as it can from other contours, other labels, the wells and the edge."""
    frame, labels = picture.frame, []
    seen = _sight(picture)
    tried = {level: _candidates(picture, lines[seen(lines)]) for level, lines in contours.items()}
    places = {level: frame.place(segments.mean(axis=1)) for level, segments in tried.items()}
    taken = [place for points in picture.points for place in frame.place(points.places)]
    for level, here in places.items():
        others = np.concatenate([here[:0], *(p[::2] for k, p in places.items() if k != level)])
        # In a 3D view a label lies on the nearest side of the frame, and avoids the next.
        edge = np.sort(np.minimum(here, frame.sides - here)[:, frame.axes])[:, 1 - frame.flat]
        clear = np.minimum(_distances(here, others), np.minimum(edge / 2, _APART))
        own: list[np.ndarray] = []
        for _ in range(_MOST_LABELS):
            room = _distances(here, np.reshape(taken, (-1, here.shape[1])))
            fit = (room > _APART) & (edge > _EDGE)
            fit &= _distances(here, np.reshape(own, (-1, here.shape[1]))) > _REPEAT
            if not fit.any():
                break
            best = np.where(fit, clear * np.minimum(room, 2 * _APART), -1).argmax()
            start, end = tried[level][best]
            labels.append(Label(number(level), (start + end) / 2, end - start))
            taken.append(here[best])
            own.append(here[best])
    return labels


def _distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - others, axis=2).min(axis=1, initial=np.inf)


def _sight(picture: Picture) -> Callable[[np.ndarray], np.ndarray]:
    """What gives a mask of the segments that no triangle hides."""
    frame = picture.frame
    if frame.flat:
        return lambda segments: np.ones(len(segments), bool)
    across = np.linalg.svd(TO_EYE[None])[2][1:].T

    def project(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arms = frame.place(points) - frame.sides / 2
        return 0.5 + arms @ across / 2, arms @ TO_EYE

    shares, nearness = project(picture.triangles)
    order = np.argsort(nearness.mean(axis=1))
    front = rasterized(shares[order], nearness[order], _DEPTH_PIXELS, _DEPTH_PIXELS)

    def seen(segments: np.ndarray) -> np.ndarray:
        shares, nearness = project(segments.mean(axis=1))
        columns, rows = (shares * _DEPTH_PIXELS).astype(int).T
        return nearness > front[rows, columns] - _EDGE

    return seen


def _candidates(picture: Picture, segments: np.ndarray) -> np.ndarray:
    """Some, spread by their length, in an order that no partition changes."""
    ends = picture.frame.place(segments)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    if lengths.sum() < 2 * _APART:
        return segments[:0]
    order = np.lexsort(ends.mean(axis=1).round(9).T)
    marks = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * lengths.sum()
    return segments[order[np.unique(np.searchsorted(np.cumsum(lengths[order]), marks))]]
