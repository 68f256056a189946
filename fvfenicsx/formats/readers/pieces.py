"""Joins the pieces of a mesh that was written in parallel, or cell by cell."""

from dataclasses import replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Contents

# Copies of a point differ by rounding: relative to the mesh's extent, and to its coordinates.
_OF_EXTENT, _OF_POSITION = 1e-12, 4e-15


def concatenated(pieces: list[Contents]) -> Contents:
    """All the pieces, each on its own points."""
    if len(pieces) == 1:
        return pieces[0]
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = []
    for piece, start in zip(pieces, starts):
        if any(((b.nodes < 0) | (b.nodes >= len(piece.points))).any() for b in piece.blocks):
            raise InputError("an element refers to a node that its piece does not hold")
        blocks += [replace(b, nodes=b.nodes + start) for b in piece.blocks]
    arrays = {
        name: np.concatenate([piece.point_arrays[name] for piece in pieces])
        for name in pieces[0].point_arrays
        if all(name in piece.point_arrays for piece in pieces)
    }
    points = np.concatenate([piece.points for piece in pieces])
    return replace(pieces[0], points=points, blocks=blocks, point_arrays=arrays)


def joined(mesh: Contents, sizes: list[int], labels: np.ndarray | None = None) -> Contents:
    """Merge the copies of points, given each piece's number of them and any global `labels`.

    Coincident points within one piece are a slit, and stay, unless no two cells share a point.
    """
    dim = max((b.dim for b in mesh.blocks), default=0)
    cells = [b.nodes for b in mesh.blocks if b.dim == dim]
    count = len(mesh.points)
    if not cells or any(((b.nodes < 0) | (b.nodes >= count)).any() for b in mesh.blocks):
        return mesh
    loose = sum(map(len, cells)) > 1 and sum(nodes.size for nodes in cells) <= count
    loose = loose and np.bincount(np.concatenate([nodes.ravel() for nodes in cells])).max() == 1
    if not (loose or len(sizes) > 1) or not np.isfinite(mesh.points).all():
        return mesh
    numbers = places = _places(mesh.points)
    if not loose:
        by_label = None if labels is None else _numbered(labels)
        if by_label is not None and by_label.max() == _numbered(by_label, places).max():
            numbers = by_label
        else:
            copies = _numbered(places, np.repeat(np.arange(len(sizes)), sizes))
            order = np.argsort(copies, kind="stable")
            repeat = np.empty(count, int)
            repeat[order] = np.arange(count) - np.searchsorted(copies[order], copies[order])
            numbers = _numbered(places, repeat)
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(first) == count:
        return mesh
    arrays, notices = {name: values[first] for name, values in mesh.point_arrays.items()}, []
    if loose:
        for name, values in mesh.point_arrays.items():
            total = np.zeros(arrays[name].shape)
            np.add.at(total, numbers, values)
            arrays[name] = (total.T / counts).T
        notices = ["its cells share no points, so they were joined, and point arrays averaged"]
    blocks = [replace(b, nodes=numbers[b.nodes]) for b in mesh.blocks]
    return Contents(mesh.points[first], blocks, mesh.names, arrays, mesh.notices + notices)


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Equal numbers, from 0, for equal rows."""
    order = np.lexsort(columns)
    numbers = np.zeros(len(order), np.int64)
    numbers[order[1:]] = np.cumsum(np.any([np.diff(c[order]) != 0 for c in columns], axis=0))
    return numbers


def _places(points: np.ndarray) -> np.ndarray:
    """Equal numbers for points that agree to rounding."""
    tolerance = _OF_EXTENT * np.ptp(points, axis=0).max() + _OF_POSITION * np.abs(points).max()
    levels = np.zeros(points.T.shape, np.int64)
    for level, x in zip(levels, points.T):
        order = np.argsort(x)
        level[order[1:]] = np.cumsum(np.diff(x[order]) > tolerance)
    return _numbered(*levels)
