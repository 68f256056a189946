"""Cutting cells and facets along the pixels of the rasters in a program."""

from collections.abc import Sequence

import numpy as np

from fvfenicsx.expressions.rasters import Overlay
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.pieces import Parts, Pieces, Simplices

# The quadrature points that one rank spends on an exact integral of a polynomial on each pixel.
# They cost time and memory in proportion; beyond them, blocks of pixels keep their range.
_EXACT_POINTS = 16_000_000
_EXACT_PIECES = 3_000_000
# The same for the pieces that go through range arithmetic, which is far slower.
_ENCLOSED_PIECES = 50_000
_EACH = {
    1: 2,
    2: 8,
    3: 30,
}  # by dimension, more pieces for each simplex that a pixel's edge crosses


def crossed_by(overlays: Sequence[Overlay], simplices: Simplices) -> np.ndarray:
    """A mask of the simplices in whose cell a raster may have several values."""
    none = np.zeros(len(simplices), bool)
    return np.any([none, *(overlay.varies[simplices.cells] for overlay in overlays)], axis=0)


def exact_pieces(overlays: Sequence[Overlay], simplices: Simplices, points: int) -> Pieces | None:
    """The crossed simplices in pieces on which each raster is constant. This is collective.

    It gives `None` if there are too many for a rule of so many `points`.
    """
    rows = np.flatnonzero(crossed_by(overlays, simplices))
    each = _EACH[simplices.dim] * len(rows)
    kept, key = overlays[0].kept if simplices.is_mesh else {}, tuple(overlays[1:])
    if key not in kept:
        kept[key] = _cut(overlays, simplices.whole()[rows], _EXACT_PIECES + each, 1)
    pieces = kept[key]
    many = pieces is None or len(pieces) > _EXACT_POINTS / points + each
    return None if global_any(simplices.grid.comm, many) else pieces


def block_pieces(overlays: Sequence[Overlay], pieces: Pieces) -> Pieces:
    """The pieces, cut along all pixels, or else along the smallest blocks that can be afforded."""
    limit, block = _ENCLOSED_PIECES + _EACH[pieces.simplices.dim] * len(pieces), 1
    while (found := _cut(overlays, pieces, limit, block)) is None:
        block *= 2
    return found


def value_ranges(overlay: Overlay, pieces: Pieces) -> np.ndarray:
    """(piece, 2) Bounds on a raster."""
    corners = pieces.places(np.eye(pieces.simplices.dim + 1))
    return overlay.pixels.ranges(overlay.around(corners)[1])


def _cut(overlays: Sequence[Overlay], pieces: Pieces, limit: int, block: int) -> Pieces | None:
    for overlay in overlays:
        corners = pieces.places(np.eye(pieces.simplices.dim + 1))
        if (parts := overlay.pixels.clipped(*overlay.around(corners), limit, block)) is None:
            return None
        pieces = pieces.divided(Parts(*parts))
    return pieces
