"""Values on triangles, as an image. Matplotlib's own shading would blend colours, not values."""

import numpy as np

_SLACK = 1e-6  # of a pixel, so that none falls between two triangles


def _spread(first: np.ndarray, last: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All pixels whose centres lie in some intervals: the interval of each, and its number."""
    start = np.clip(np.ceil(first - 0.5 - _SLACK), 0, size).astype(int)
    stop = np.clip(np.floor(last + 0.5 + _SLACK), 0, size).astype(int)
    counts = np.maximum(stop - start, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + np.repeat(start + counts - np.cumsum(counts), counts)


def rasterized(shares: np.ndarray, values: np.ndarray, width: int, height: int) -> np.ndarray:
    """(height, width) The values at the pixels' centres, from the lowest row; NaN off the mesh.

    Args:
        shares: (n, 3, 2) The corners, in the unit square.
        values: (n, 3) at the corners, or (n,).
    """
    corners = shares * (width, height)
    values = values if values.ndim == 2 else np.repeat(values[:, None], 3, axis=1)
    arms = corners[:, 1:] - corners[:, :1]
    solid = np.abs(np.linalg.det(arms)) > _SLACK**2
    corners, values = corners[solid], values[solid]
    slopes = np.linalg.solve(arms[solid], (values[:, 1:] - values[:, :1])[..., None])[..., 0]

    owners, rows = _spread(corners[..., 1].min(axis=1), corners[..., 1].max(axis=1), height)
    x, y = np.moveaxis(corners[owners], 2, 0)
    level = np.clip(rows + 0.5, y.min(axis=1), y.max(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        along = (level[:, None] - y) / (np.roll(y, 1, axis=1) - y)
        crossings, met = x + along * (np.roll(x, 1, axis=1) - x), (along >= 0) & (along <= 1)
    left, right = np.where(met, crossings, np.inf), np.where(met, crossings, -np.inf)
    spans, columns = _spread(left.min(axis=1), right.max(axis=1), width)

    starts = values[owners, 0] + slopes[owners, 1] * (level - y[:, 0])
    image = np.full((height, width), np.nan)
    image[rows[spans], columns] = starts[spans] + slopes[owners, 0][spans] * (
        columns + 0.5 - x[spans, 0]
    )
    return image
