"""A continuous P2 function that is close to a discontinuous one."""

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.fields import conductances
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_sum
from fvfenicsx.reconstruction.bases import gradient_basis
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.descent import descend
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting, p2_gradients
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.reconstruction.sharpening import mass_majorant

_STEPS = 40  # at most; each is a sweep over the cells, and later ones gain ever less


def nonconformity(
    equation: Equation,
    u: fem.Function,
    material: Material,
    boundary: BoundaryLoads,
    data: Lifting,
    *,
    minimize: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """`u - s`, for the Oswald interpolate s of a discontinuous P2 function `u`.

    On the Dirichlet boundary, s interpolates the data.

    Args:
        data: The lifting of the Dirichlet data itself.
        minimize: Weigh the averages by the diffusion, and then lower `|||u - s|||` by conjugate
            gradient steps, as section 5.2 of Vohralik's paper on cell-centered schemes suggests.

    Returns:
        The (cell, vertex) coefficients of `l_a`, and the (cell, edge) ones of `l_a l_b`.
    """
    grid, ends = equation.domain.grid, simplex.edges(equation.domain.grid.dim)
    edges, halo = grid.entities(1)
    basis = gradient_basis(grid, material.majorant, equation.dirichlet)
    free = [block[:, 0] for block in basis.split(basis.free)]
    weights = np.ones((grid.count, 1))
    if minimize:
        weights = conductances(grid, material.majorant).sum(axis=1, keepdims=True)
    at_vertices, at_middles = np.hsplit(grid.read(u), [grid.dim + 1])
    given = (
        data.nodes[grid.cells],
        data.nodes[grid.cells[:, ends]].mean(axis=2) + data.edges[edges] / 4,
    )
    differences = []
    for own, known, entities, nodes, loose in zip(
        (at_vertices, at_middles), given, (grid.cells, edges), (grid.nodes, halo), free
    ):
        means = (
            nodes.assemble(entities, weights * own)[entities]
            / nodes.assemble(entities, weights)[entities]
        )
        differences.append(own - np.where(loose[entities], means, known))
    vertex, middle = differences[0], 4 * (differences[1] - differences[0][:, ends].mean(axis=2))
    if minimize:
        field = p2_gradients(grid, slice(None), vertex, middle)
        size = global_sum(grid.comm, squared_norms(grid, field, material.majorant))
        shift = mass_majorant(grid, material, boundary)
        on_nodes, on_edges = basis.split(
            descend(basis, field, steps=_STEPS, size=size, shift=shift).vector
        )
        vertex, middle = vertex - on_nodes[grid.cells, 0], middle - on_edges[edges, 0]
    return vertex, middle
