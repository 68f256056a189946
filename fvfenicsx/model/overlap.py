"""Exact overlaps of simplices with the unit disc, and with a cylinder over it."""

import numpy as np

from fvfenicsx.mesh import simplex


def _cross(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return p[..., 0] * q[..., 1] - p[..., 1] * q[..., 0]


def _fan(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(..., 3) The signed integrals of 1, x and y over triangle (0, p, q) within the disc."""
    along = q - p
    length = np.maximum((along**2).sum(axis=-1), 1e-300)
    middle = -(p * along).sum(axis=-1) / length
    half = np.sqrt(np.maximum(length - _cross(p, along) ** 2, 0)) / length
    enter, leave = (np.clip(middle + sign * half, 0, 1)[..., None] for sign in (-1, 1))
    a, b = p + enter * along, np.where(leave == 1, q, p + leave * along)
    area = _cross(a, b)[..., None] / 2
    total = np.concatenate([area, area * (a + b) / 3], axis=-1)
    for start, end in (p, a), (b, q):  # outside the disc, a sector takes the triangle's place
        first = np.arctan2(start[..., 1], start[..., 0])
        turn = np.arctan2(_cross(start, end), (start * end).sum(axis=-1))
        sines, cosines = np.sin(first + turn) - np.sin(first), np.cos(first) - np.cos(first + turn)
        total += np.stack([turn / 2, sines / 3, cosines / 3], axis=-1)
    return total


def disc_overlap(triangles: np.ndarray) -> np.ndarray:
    """The area that each of (n, 3, 2) triangles shares with the unit disc."""
    return np.abs(_fan(triangles, np.roll(triangles, -1, axis=1))[..., 0].sum(axis=1))


def cylinder_overlap(tetrahedra: np.ndarray, length: float) -> np.ndarray:
    """The volume that each of (n, 4, 3) tetrahedra shares with the disc times `(0, length)`.

    By the divergence theorem it is the integral of the clamped height over the faces' shadows.
    """
    faces = tetrahedra[:, simplex.facets(3)]
    faces[:, ::2] = faces[:, ::2, ::-1]  # so that all four turn the same way
    return np.abs((_height_above(faces) - _height_above(faces - [0, 0, length])).sum(axis=1))


def _height_above(faces: np.ndarray) -> np.ndarray:
    """The signed integral of `max(z, 0)` over the shadow of (..., 3, 3) triangles on the disc."""
    p, q = faces, np.roll(faces, -1, axis=-2)
    above, next_above = p[..., 2:] > 0, q[..., 2:] > 0
    drop = np.where(above != next_above, p[..., 2:] - q[..., 2:], np.inf)
    crossing = p + p[..., 2:] / drop * (q - p)
    moments = _fan(
        np.where(above, p, crossing)[..., :2], np.where(next_above, q, crossing)[..., :2]
    )
    leaving, entering = (
        (crossing * side).sum(axis=-2)[..., :2] for side in (above > next_above, above < next_above)
    )
    moments = moments.sum(axis=-2) + _fan(leaving, entering)
    normal = np.cross(faces[..., 1, :] - faces[..., 0, :], faces[..., 2, :] - faces[..., 0, :])
    upright = np.abs(normal[..., 2]) <= 1e-9 * np.linalg.norm(normal, axis=-1)
    plane = (normal * faces[..., 0, :]).sum(axis=-1) * moments[..., 0]
    plane -= (normal[..., :2] * moments[..., 1:]).sum(axis=-1)
    return plane / np.where(upright, np.inf, normal[..., 2])
