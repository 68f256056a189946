"""A Lagrange function of any degree, continuous or not, as one polynomial on each cell."""

from dataclasses import dataclass
from itertools import product

import numpy as np


@dataclass(frozen=True, eq=False)
class Piecewise:
    """All cells of all ranks, on the unit box and in its units.

    Attributes:
        corners: (cell, d + 1, d).
        powers, coefficients: (term, d) and (cell, term), for monomials about the first corner.
    """

    corners: np.ndarray
    powers: np.ndarray
    coefficients: np.ndarray

    @property
    def degree(self):
        return int(self.powers.max())

    def __call__(self, cells, points, axis=None):
        """The value or one derivative at (m, q, d) points, with row i in `cells[i]`."""
        arms = np.moveaxis(points - self.corners[cells, :1], 2, 0)
        total = np.zeros(points.shape[:2])
        for powers, column in zip(self.powers, self.coefficients.T):
            if axis is not None and not powers[axis]:
                continue
            term = column[cells, None] * (1 if axis is None else powers[axis])
            for k, power in enumerate(powers):
                for _ in range(power - (k == axis)):
                    term = term * arms[k]
            total += term
        return total

    def side(self, axis, level):
        """The facets where `y[axis] = level`: their cells, and their (n, d, d) corners."""
        on = np.abs(self.corners[:, :, axis] - level) < 1e-8
        dim = self.corners.shape[2]
        cells = np.flatnonzero(on.sum(axis=1) == dim)
        return cells, self.corners[cells][on[cells]].reshape(-1, dim, dim)


def owned_corners(mesh):
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]


def piecewise(frame, function):
    space = function.function_space
    corners = frame.local(owned_corners(space.mesh))
    values = function.x.array[space.dofmap.list[: len(corners)]] / frame.head
    corners, values = (np.concatenate(space.mesh.comm.allgather(a)) for a in (corners, values))
    element = space.element.basix_element
    powers = np.array(list(product(range(element.degree + 1), repeat=frame.dim)))
    powers = powers[powers.sum(axis=1) <= element.degree]
    nodes = element.points @ (corners[:, 1:] - corners[:, :1])
    monomials = (nodes[:, :, None] ** powers).prod(axis=3)
    return Piecewise(corners, powers, np.linalg.solve(monomials, values[..., None])[..., 0])
