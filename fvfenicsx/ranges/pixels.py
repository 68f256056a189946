"""Cutting cells and facets along the pixels of the rasters in a program."""

from collections.abc import Sequence

import numpy as np

from fvfenicsx.expressions.rasters import Overlay
from fvfenicsx.ranges.pieces import Parts, Pieces, Simplices

# The pieces that one rank spends on exact integrals. They cost time and memory in proportion;
# beyond them, blocks of pixels keep their range.
_EXACT_PIECES = 3_000_000
# The same for the pieces that go through range arithmetic, which is far slower.
_ENCLOSED_PIECES = 50_000
# By dimension, more pieces for each simplex that a pixel's edge crosses.
_EACH = {1: 2, 2: 8, 3: 30}


def crossed_by(overlays: Sequence[Overlay], simplices: Simplices) -> np.ndarray:
    """A mask of the simplices in whose cell a raster may have several values."""
    none = np.zeros(len(simplices), bool)
    return np.any([none, *(overlay.varies[simplices.cells] for overlay in overlays)], axis=0)


def exact_pieces(overlays: Sequence[Overlay], simplices: Simplices) -> Pieces | None:
    """The crossed simplices in pieces on which each raster is constant, unless too many."""
    rows = np.flatnonzero(crossed_by(overlays, simplices))
    limit = _EXACT_PIECES + _EACH[simplices.dim] * len(rows)
    return _cut(overlays, simplices.whole()[rows], limit, 1)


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
        crossed, dim = overlay.varies[pieces.simplices.cells[pieces.rows]], pieces.simplices.dim
        rows, others = np.flatnonzero(crossed), Parts.whole(np.flatnonzero(~crossed), dim)
        around = overlay.around(pieces[rows].places(np.eye(dim + 1)))
        if (parts := overlay.pixels.clipped(*around, limit, block)) is None:
            return None
        pieces = pieces.divided(Parts.joined([others, Parts(rows[parts[0]], *parts[1:])]))
    return pieces
