"""The largest ball around a point in which a mean value theorem holds.

The ball is round in the metric of the diffusion. The flux of a radial function then points away
from the centre, and crosses no plane through it. So such planes may bound the domain, or a material
whose coefficients are a multiple of its neighbour's.
"""

from dataclasses import dataclass

import numpy as np
import ufl

from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import Expr, is_cellwise, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import locate
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Bore
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_min
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of

_SAME = 1e-13  # the relative difference of two coefficients that is round-off
_SMALLEST = 1e-7  # of the domain's size; no mesh would resolve a smaller ball


@dataclass(frozen=True)
class Ball:
    """Inside it, `-div(A grad u) + b . grad u + c u` is `scales` times one constant operator.

    Attributes:
        metric: (d, d) Takes an offset to coordinates in which that operator's diffusion is 1.
        radius, drift, reaction: In those coordinates. `drift` is the velocity.
        scales, distances, angles: For each cell. The last is the solid angle that it fills around
            the centre.
    """

    centre: np.ndarray
    metric: np.ndarray
    radius: float
    drift: np.ndarray
    reaction: float
    scales: np.ndarray
    distances: np.ndarray
    angles: np.ndarray


def largest_ball(equation: Equation, point: np.ndarray) -> Ball | str:
    """The ball that keeps out of the wells, or why there is none."""
    grid, comm = equation.domain.grid, equation.domain.grid.comm
    _, holders, weights = locate(grid, point[None])
    numbers = grid.nodes.global_indices()[grid.cells[holders]]
    shared = [set(row[w > 1e-6].tolist()) for row, w in zip(numbers, weights)]
    if not set.intersection(*comm.allreduce(shared)):
        return "it lies on a wall, where the solution has two values"

    tensors, drifts = mean_diffusion(equation), cell_means(grid, equation.velocity)
    reactions = cell_means(grid, equation.loss)
    own = min(
        comm.allreduce([(tensors[k].tolist(), drifts[k].tolist(), reactions[k]) for k in holders])
    )
    tensor, velocity, reaction = map(np.array, own)
    metric = np.linalg.inv(np.linalg.cholesky(tensor))
    scales = np.einsum("kij,ij->k", tensors, metric.T @ metric) / grid.dim
    unlike = _differs(tensors, scales, tensor) | _differs(reactions, scales, reaction)
    unlike |= _differs(drifts, scales, velocity)
    for field in (equation.diffusion, equation.velocity, equation.loss):
        unlike |= varies(grid, field)
    if (force := equation.body_force) is not None:  # a constant one changes nothing inside
        forces = cell_means(grid, force)
        first = np.array(min(comm.allreduce(forces[holders].tolist())))
        unlike |= varies(grid, force) | _differs(forces, np.ones(grid.count), first)

    corners = (grid.x[grid.cells] - point) @ metric.T
    facets, walls = corners[:, simplex.facets(grid.dim)], grid.neighbours < 0
    beyond = grid.across(scales[:, None])
    jumps = ~walls & (np.abs(beyond - scales[:, None]) > _SAME * scales[:, None])
    through = _in_plane(grid, point) & (not velocity.any() and force is None)
    none = np.zeros(grid.count, bool)
    obstacles = {
        "the coefficients are not constant around it": (unlike, jumps & ~through),
        "it lies on a condition that lets something through": (
            none,
            (walls & ~through) | _conditions(equation),
        ),
    }
    gaps = _distances(facets.reshape(-1, grid.dim, grid.dim)).reshape(walls.shape)
    distances = gaps.min(axis=1)
    distances[holders] = 0
    radius, smallest = (float(np.linalg.norm(metric * grid.extent, k)) for k in (2, -2))
    for screen in equation.screens:
        radius = min(radius, _clearance(screen.bore, point, metric))
        if radius < _SMALLEST * smallest:
            return f"it lies in the source of {screen.well}"
    for reason, (cells, sides) in obstacles.items():
        radius = min(radius, global_min(comm, np.append(distances[cells], gaps[sides])))
        if radius < _SMALLEST * smallest:
            return reason
    angles = np.zeros(grid.count)
    angles[holders] = (_solid_angles(facets[holders]) * ~_in_plane(grid, point)[holders]).sum(1)
    drift = metric @ velocity
    return Ball(point, metric, radius, drift, float(reaction), scales, distances, angles)


def _clearance(bore: Bore, point: np.ndarray, metric: np.ndarray) -> float:
    """A lower bound on the distance from a point to a well's source, in a metric."""
    start, end = (bore.ends - point) @ metric.T
    arm = end - start
    nearest = start + arm * np.clip(-(start @ arm) / (arm @ arm or 1), 0, 1)
    width = (bore.radius or 0) * np.linalg.norm(metric @ np.linalg.pinv(bore.frame).T, 2)
    return float(np.linalg.norm(nearest) - width)


def varies(grid: Grid, field: Expr) -> np.ndarray:
    """A mask of the cells on which a field is not proven to be constant."""
    result = np.zeros(grid.count, bool)
    for index in () if is_cellwise(field) else np.ndindex(field.ufl_shape):
        found = extremes(cells_of(grid), field[index] if index else field, effort=0)
        with np.errstate(invalid="ignore"):
            result |= ~(found.most - found.least <= _SAME * np.abs(found.witness))
    return result


def _differs(values: np.ndarray, scales: np.ndarray, own: np.ndarray) -> np.ndarray:
    gaps = np.abs(values.reshape(len(scales), own.size) / scales[:, None] - own.ravel())
    return gaps.max(axis=1) > _SAME * np.abs(own).max()


def _in_plane(grid: Grid, point: np.ndarray) -> np.ndarray:
    """(cell, side) Whether the facet's plane holds the point, to round-off."""
    weights = np.abs(grid.barycentric(np.arange(grid.count), point))
    noise = 1e-15 * np.abs(grid.bounds).max() * np.linalg.norm(grid.gradients, axis=2)
    return weights <= 4 * noise * weights.sum(axis=1, keepdims=True)


def _conditions(equation: Equation) -> np.ndarray:
    """(cell, side) The facets that something other than a plain no-flow condition holds on."""
    grid = equation.domain.grid
    result = np.zeros(grid.cells.shape, bool)
    for side in equation.sides:
        closed = side in equation.open_sides and is_zero(ufl.as_ufl(side.outflow(1, ufl.zero())))
        if not (closed and is_zero(side.transfer)):
            result[grid.boundary.facets(side.facets)] = True
    return result


def _distances(corners: np.ndarray) -> np.ndarray:
    """From the origin to segments or triangles, given their (n, vertex, d) corners."""
    start, arms = corners[:, 0], corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        along = -np.einsum("kd,kd->k", start, arms[:, 0]) / np.einsum("kad,kad->k", arms, arms)
        return np.linalg.norm(start + np.clip(along, 0, 1)[:, None] * arms[:, 0], axis=1)
    normals = np.cross(arms[:, 0], arms[:, 1])
    turns = np.einsum("kad,kd->ka", np.cross(corners, np.roll(corners, -1, axis=1)), normals)
    height = np.abs(np.einsum("kd,kd->k", start, normals)) / np.linalg.norm(normals, axis=1)
    rims = np.min([_distances(corners[:, edge]) for edge in simplex.edges(2)], axis=0)
    return np.where((turns >= 0).all(axis=1), height, rims)


def _solid_angles(facets: np.ndarray) -> np.ndarray:
    """Under which the origin sees (..., vertex, d) facets; in 3D by Van Oosterom and Strackee."""
    units = facets / np.maximum(np.linalg.norm(facets, axis=-1, keepdims=True), 1e-300)
    cosines = (units * np.roll(units, 1, axis=-2)).sum(axis=-1)
    if facets.shape[-1] == 2:
        return np.arctan2(np.abs(np.linalg.det(units)), cosines[..., 0])
    return 2 * np.arctan2(np.abs(np.linalg.det(units)), 1 + cosines.sum(axis=-1))
