"""Raviart-Thomas fields from facet fluxes, and the cell quantities that go with them."""

import basix.ufl
import numpy as np
from dolfinx import fem

from fvfenicsx._jit import kernel, scratch
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid


def outflows(grid: Grid, vectors: np.ndarray) -> np.ndarray:
    """(cell, side) The outflow through each facet of a field that is constant on each cell."""
    return np.einsum("kad,kd->ka", grid.gradients, vectors * (-grid.dim * grid.volumes)[:, None])


def conductances(grid: Grid, diffusion: np.ndarray) -> np.ndarray:
    """(cell, corner) The diagonal of the P1 stiffness matrix, for (cell, d, d) tensors.

    A constant field that carries q through the facet opposite a corner has an energy of at
    least q^2 / (d^2 conductance).
    """
    return _conductances(grid.gradients, grid.volumes, diffusion, grid.axes)


def vertex_values(grid: Grid, fluxes: np.ndarray) -> np.ndarray:
    """(cell, vertex, d) The lowest-order Raviart-Thomas field with these (cell, side) outflows."""
    return _vertex_values(grid.x, grid.cells, grid.volumes, fluxes, grid.axes)


def raviart_thomas(grid: Grid, fluxes: np.ndarray) -> fem.Function:
    """That field as a Basix Raviart-Thomas `Function`."""
    space = fem.functionspace(grid.mesh, basix.ufl.element("RT", simplex.NAMES[grid.dim], 1))
    points = simplex.barycentric(space.element.interpolation_points)
    values = (points @ vertex_values(grid, fluxes)).reshape(-1, grid.dim).T
    function = fem.Function(space, name="flux")
    function.interpolate(lambda _: values, np.arange(grid.count, dtype=np.int32))
    function.x.scatter_forward()
    return function


@kernel
def _conductances(
    gradients: np.ndarray, volumes: np.ndarray, tensors: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    d = len(axes)
    result = np.empty((len(volumes), d + 1))
    for k in range(len(volumes)):
        for a in range(d + 1):
            total = 0.0
            for i in range(d):
                for j in range(d):
                    total += gradients[k, a, i] * tensors[k, i, j] * gradients[k, a, j]
            result[k, a] = volumes[k] * total
    return result


@kernel
def _vertex_values(
    x: np.ndarray, cells: np.ndarray, volumes: np.ndarray, fluxes: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    """The basis field of side f is (x - x_f) / (d |K|)."""
    d = len(axes)
    result = np.empty((len(cells), d + 1, d))
    point = scratch()
    for k in range(len(cells)):
        for a in range(d + 1):
            for c in range(d):
                point[a, c] = x[cells[k, a], c]
        scale = 1 / (d * volumes[k])
        for a in range(d + 1):
            for c in range(d):
                total = 0.0
                for side in range(d + 1):
                    total += fluxes[k, side] * (point[a, c] - point[side, c])
                result[k, a, c] = scale * total
    return result
