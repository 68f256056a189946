"""Two families of cellwise linear vector fields, applied without a matrix.

A field is an array (cell, vertex, d) of its vertex values.

- Gradients of continuous P2 functions: `l_a` for each vertex and `l_a l_b` for each edge.
- Curls, which are normal-continuous and free of divergence. Each vertex (2D) or edge (3D) has a
  constant circulation around it, and each facet has linear normal fluxes of mean zero. Together
  they are the curls of P2 in 2D, and of the second Nedelec space in 3D.

Each basis field is made of differences of a cell's "directions": the barycentric gradients for
the first family, the vertices over `d` times the signed volume for the second.
"""

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvfenicsx._jit import kernel, scratch
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import Halo

APPLY, LOAD, SUBTRACT, DIAGONAL = range(4)


@dataclass(frozen=True)
class Basis:
    """A basis of fields, with the weight W of the norm `(W v, v)`.

    Attributes:
        blocks: For each block of a coefficient vector, its halo and its dofs for each entity.
        dofs: (cell, local dof) Positions in that vector.
        signs: (cell, constant dof), or empty if all are 1.
        free: A mask of the dofs that may differ from 0.
    """

    grid: Grid
    blocks: list[tuple[Halo, int]]
    dofs: np.ndarray
    directions: np.ndarray
    weights: np.ndarray
    free: np.ndarray
    signs: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.int8))
    sweeper: Any = None

    def sweep(
        self,
        mode: int,
        vector: np.ndarray,
        field: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """One pass over the cells, with B the map from coefficients to fields.

        APPLY returns `B' W B vector`, LOAD `B' W field`, and DIAGONAL that of `B' W B`, in `out`
        if it is given. SUBTRACT takes `B vector` from `field`, in place.
        """
        result = np.empty(0 if mode == SUBTRACT else len(self.free)) if out is None else out
        result.fill(0)
        field = self.directions[:0] if field is None else field
        cell_data = self.dofs, self.signs, self.directions, self.weights, self.grid.volumes
        self.sweeper(mode)(*cell_data, vector, field, result)
        if mode != SUBTRACT:
            for (halo, _), block in zip(self.blocks, self.split(result)):
                halo.sum(block)
        return result

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views (entity, dof) of the blocks."""
        parts, start = [], 0
        for halo, width in self.blocks:
            parts.append(vector[start : start + halo.size * width].reshape(halo.size, width))
            start += halo.size * width
        return parts

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        pairs = zip(self.blocks, self.split(left), self.split(right))
        local = sum(np.vdot(a[: halo.owned], b[: halo.owned]) for (halo, _), a, b in pairs)
        return float(self.grid.comm.allreduce(local))


def gradient_basis(grid: Grid, weights: np.ndarray, closed: np.ndarray) -> Basis:
    """Gradients of the P2 functions that vanish on the `closed` rows of the boundary."""
    edges, halo = grid.entities(1)
    fixed = grid.nodes.flag(grid.boundary.nodes[closed]), halo.flag(grid.boundary_edges[closed])
    return Basis(
        grid,
        [(grid.nodes, 1), (halo, 1)],
        np.hstack([grid.cells, edges + grid.nodes.size]).view(np.uint32),
        grid.gradients,
        weights,
        ~np.concatenate(fixed),
        sweeper=functools.partial(_sweeper, False, grid.dim),
    )


def curl_basis(grid: Grid, weights: np.ndarray, closed: np.ndarray) -> Basis:
    """Curls without flux through the `closed` rows of the boundary."""
    facets, halo = grid.entities(grid.dim - 1)
    sealed = halo.flag(facets[grid.boundary.cells[closed], grid.boundary.sides[closed]])
    if grid.dim == 2:
        ridge_halo, touching, width = grid.nodes, grid.boundary.nodes[closed], 1
        signs, dofs = np.zeros((0, 0), np.int8), np.hstack([grid.cells, facets + ridge_halo.size])
    else:
        # Three fields span each facet's two dimensions, so that no vertex of it is preferred.
        (edges, ridge_halo), touching, width = grid.entities(1), grid.boundary_edges[closed], 3
        numbers = grid.nodes.global_indices()
        signs, dofs = _orient(numbers, grid.cells, edges, facets, ridge_halo.size, simplex.edges(3))
    return Basis(
        grid,
        [(ridge_halo, 1), (halo, width)],
        dofs.view(np.uint32),
        _positions(grid.x, grid.cells, grid.signed_volumes, grid.axes),
        weights,
        ~np.concatenate([ridge_halo.flag(touching), np.repeat(sealed, width)]),
        signs,
        functools.partial(_sweeper, True, grid.dim),
    )


def _tables(curl: bool, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The local basis fields, in terms of the directions V, with `V[dim + 1]` zero.

    Returns:
        Rows (p, q) for fields that are `V[p] - V[q]` throughout, and rows (i, p, q, j, r, s) for
        those that are `V[p] - V[q]` at vertex i, `V[r] - V[s]` at vertex j, and 0 at the others.
    """
    corners, zero = range(dim + 1), dim + 1
    if not curl:
        pairs = [(i, j, zero, j, i, zero) for i, j in simplex.edges(dim)]
        return np.array([(a, zero) for a in corners]), np.array(pairs)

    def completed(*start: int) -> tuple[int, ...]:
        """The two other vertices, in the order that makes an even permutation."""
        rest = itertools.permutations(set(corners) - set(start))
        return next(p for p in rest if np.linalg.det(np.eye(dim + 1)[[*start, *p]]) > 0)

    ridges = [(a,) for a in corners] if dim == 2 else simplex.edges(3)
    pairs = []
    for side, vertices in enumerate(simplex.facets(dim)):
        for omitted in [()] if dim == 2 else [(vertex,) for vertex in vertices]:
            m, n = completed(side, *omitted)
            pairs.append((m, m, side, n, side, n))
    return np.array([completed(*ridge) for ridge in ridges]), np.array(pairs)


@functools.cache
def _sweeper(curl: bool, d: int, mode: int) -> Any:
    """The kernel of `Basis.sweep`, with its tables as constants."""
    constant, paired = (table.astype(np.uint8) for table in _tables(curl, d))
    first, second, signed = len(constant), len(paired), curl and d == 3

    def sweep(
        dofs: np.ndarray,
        signs: np.ndarray,
        directions: np.ndarray,
        weights: np.ndarray,
        volumes: np.ndarray,
        vector: np.ndarray,
        field: np.ndarray,
        result: np.ndarray,
    ) -> None:
        # m[p, a] and u[p, 0] belong to direction p, at vertex a and throughout. With them, and
        # in groups of three, the loops over the tables are short enough to be unrolled.
        v, w, y, m, u = scratch(), scratch(), scratch(), scratch(), scratch()
        for k in range(len(volumes)):
            for c in range(d):
                v[d + 1, c] = y[d + 1, c] = 0.0
                for a in range(d + 1):
                    v[a, c] = directions[k, a, c]
                    w[a, c] = field[k, a, c] if mode == LOAD else 0.0
            scale = volumes[k] / ((d + 1) * (d + 2))
            if mode == DIAGONAL:
                for n in range(first):
                    p, q, total = constant[n, 0], constant[n, 1], 0.0
                    for c in range(d):
                        for e in range(d):
                            total += (v[p, c] - v[q, c]) * weights[k, c, e] * (v[p, e] - v[q, e])
                    result[dofs[k, n]] += volumes[k] * total
                for n in range(second):
                    total = 0.0
                    for c in range(d):
                        w[0, c] = v[paired[n, 1], c] - v[paired[n, 2], c]
                        w[1, c] = v[paired[n, 4], c] - v[paired[n, 5], c]
                    for c in range(d):
                        for e in range(d):
                            both = w[0, c] * (w[0, e] + w[1, e]) + w[1, c] * w[1, e]
                            total += weights[k, c, e] * both
                    result[dofs[k, first + n]] += 2 * scale * total
                continue
            for p in range(d + 2):
                u[p, 0] = 0.0
                for a in range(d + 1):
                    m[p, a] = 0.0
            if mode != LOAD:  # w = B vector
                for n in range(first):
                    value = vector[dofs[k, n]] * (signs[k, n] if signed else 1)
                    u[constant[n, 0], 0] += value
                    u[constant[n, 1], 0] -= value
                for group in range(second // 3):
                    for i in range(3):
                        n = 3 * group + i
                        value = vector[dofs[k, first + n]]
                        m[paired[n, 1], paired[n, 0]] += value
                        m[paired[n, 2], paired[n, 0]] -= value
                        m[paired[n, 4], paired[n, 3]] += value
                        m[paired[n, 5], paired[n, 3]] -= value
                for a in range(d + 1):
                    for p in range(d + 1):
                        for c in range(d):
                            w[a, c] += (m[p, a] + u[p, 0]) * v[p, c]
            if mode == SUBTRACT:
                for a in range(d + 1):
                    for c in range(d):
                        field[k, a, c] -= w[a, c]
                continue
            for a in range(d + 1):  # y = the mass matrix times W w; its last row is their sum
                for c in range(d):
                    total = 0.0
                    for e in range(d):
                        total += weights[k, c, e] * w[a, e]
                    y[a, c] = scale * total
                    y[d + 1, c] += scale * total
            for p in range(d + 2):
                u[p, 0] = 0.0
                for a in range(d + 1):
                    total = 0.0
                    for c in range(d if p <= d else 0):
                        total += (y[a, c] + y[d + 1, c]) * v[p, c]
                    m[p, a] = total
                    u[p, 0] += total
            for n in range(first):
                total = u[constant[n, 0], 0] - u[constant[n, 1], 0]
                result[dofs[k, n]] += total * (signs[k, n] if signed else 1)
            for group in range(second // 3):
                for i in range(3):
                    n = 3 * group + i
                    total = m[paired[n, 1], paired[n, 0]] - m[paired[n, 2], paired[n, 0]]
                    total += m[paired[n, 4], paired[n, 3]] - m[paired[n, 5], paired[n, 3]]
                    result[dofs[k, first + n]] += total

    # The cache tells compiled functions apart by their names.
    sweep.__qualname__ = f"sweep_{'curl' if curl else 'gradient'}_{d}_{mode}"
    return kernel(sweep, fused=True)


@kernel
def _positions(
    x: np.ndarray, cells: np.ndarray, volumes: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    d = len(axes)
    result = np.empty((len(cells), d + 1, d))
    for k in range(len(cells)):
        scale = 1 / (d * volumes[k])
        for a in range(d + 1):
            for c in range(d):
                result[k, a, c] = (x[cells[k, a], c] - x[cells[k, 0], c]) * scale
    return result


@kernel
def _orient(
    numbers: np.ndarray,
    cells: np.ndarray,
    edges: np.ndarray,
    facets: np.ndarray,
    offset: int,
    ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """From global node `numbers`: each edge's sign (n, 6), and the curls' dofs (n, 18).

    The dofs are the `edges` (n, 6), and from `offset` on, three for each of the `facets` (n, 4).
    """
    signs = np.empty((len(cells), 6), np.int8)
    dofs = np.empty((len(cells), 18), np.int32)
    for k in range(len(cells)):
        for e in range(6):
            dofs[k, e] = edges[k, e]
            signs[k, e] = 1 if numbers[cells[k, ends[e, 0]]] < numbers[cells[k, ends[e, 1]]] else -1
        for side in range(4):
            for position in range(3):
                vertex, rank = position + (position >= side), 0
                for other in range(4):
                    rank += other != side and numbers[cells[k, other]] < numbers[cells[k, vertex]]
                dofs[k, 6 + 3 * side + position] = offset + 3 * facets[k, side] + rank
    return signs, dofs
