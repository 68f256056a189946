"""Closing the bracket: a curl that lowers the upper bound, and a test function for the lower."""

import contextlib

import numpy as np

from fvfenicsx.dual.fields import conductances
from fvfenicsx.errors import ConvergenceError
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_max
from fvfenicsx.reconstruction.bases import SUBTRACT, Basis
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.descent import descend, thinness
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.solvers.assembly import diffusion_solver

# The most conjugate gradient steps: for the curl alone, before and with its multigrid solves, and
# for the lower bound. Each is a sweep over the cells, and later ones gain ever less.
_CURL_STEPS, _STEPS_BEFORE_MULTIGRID, _MULTIGRID_STEPS, _LOWER_STEPS = 40, 6, 15, 20
# Multigrid costs about as much as the rest of the bound. It is spared if the upper bound is within
# this factor of the lower.
_SHARP_ENOUGH = 1.06
_COARSE_RTOL = 1e-5  # a looser solve would spoil the conjugacy of the steps
# From this contrast or anisotropy on, steps with a diagonal scaling stall.
_ROUGH_CONTRAST = 3
# From this contrast on multigrid is slow, and one factorization serves all steps for a tenth of its
# cost. On more nodes than these it would take too much memory.
_DIRECT_CONTRAST, _MOST_DIRECT = 1e4, 500_000


def subtract_curl(
    equation: Equation,
    material: Material,
    basis: Basis,
    mismatch: np.ndarray,
    size: float,
    least: float,
) -> None:
    """Take from `mismatch` the curl that makes it smallest, in place. Any curl keeps the bound.

    Args:
        mismatch: The discrete flux less the equilibrated one, as a field of the `basis` of curls.
        size: The square of its norm, with what it leaves out.
        least: A lower bound on the norm that can be reached.
    """
    grid = equation.domain.grid
    thin = thinness(grid)
    multilevel = grid.dim == 2 and (equation.convective or _is_rough(grid, material))
    steps = _STEPS_BEFORE_MULTIGRID if multilevel else _CURL_STEPS
    descent = descend(basis, mismatch, steps=steps, thin=thin, size=size)
    basis.sweep(SUBTRACT, descent.vector, mismatch)
    size -= descent.work
    if multilevel and (size > (_SHARP_ENOUGH * least) ** 2 if least else not descent.stalled):
        with contextlib.suppress(ConvergenceError):
            _subtract_global_curl(equation, material, basis, mismatch, size)


def _is_rough(grid: Grid, material: Material) -> bool:
    """Whether the diffusion has enough contrast or anisotropy to stall a diagonal scaling."""
    return _contrast(grid, material) > _ROUGH_CONTRAST


def _contrast(grid: Grid, material: Material) -> float:
    largest = [
        global_max(grid.comm, np.einsum("kii->k", t))
        for t in (material.diffusion, material.inverse)
    ]
    return largest[0] * largest[1] / grid.dim**2


def _subtract_global_curl(
    equation: Equation, material: Material, basis: Basis, mismatch: np.ndarray, size: float
) -> None:
    """In 2D the circulations are the curls of P1, so their block is a diffusion matrix."""
    grid = basis.grid
    turned = material.inverse[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    fixed = ~basis.split(basis.free)[0][:, 0]
    if not global_any(grid.comm, fixed):
        fixed = grid.nodes.global_indices() == 0
    shift = 1e-12 * grid.nodes.assemble(grid.cells, conductances(grid, turned))
    direct = _contrast(grid, material) > _DIRECT_CONTRAST and grid.nodes.total <= _MOST_DIRECT
    options = {"pc_type": "cholesky"} if direct else None
    with diffusion_solver(equation.domain, turned, fixed, shift, options) as solver:

        def coarse(residual: np.ndarray) -> np.ndarray:
            return grid.nodes.share(np.resize(solver.solve(residual, _COARSE_RTOL), len(residual)))

        descent = descend(basis, mismatch, steps=_MULTIGRID_STEPS, size=size, coarse=coarse)
    basis.sweep(SUBTRACT, descent.vector, mismatch)


def lower_bound(basis: Basis, field: np.ndarray, shift: np.ndarray | None = None) -> float:
    """`(W field, grad v) / |||v|||`, for a v of the basis that nearly maximizes it."""
    descent = descend(basis, field, steps=_LOWER_STEPS, thin=thinness(basis.grid), shift=shift)
    return float(descent.work / np.sqrt(descent.energy)) if descent.energy > 0 else 0.0


def mass_majorant(grid: Grid, material: Material, boundary: BoundaryLoads) -> np.ndarray | None:
    """A diagonal matrix on P2 that is at least the reaction and Robin part of the norm.

    For `v = sum of v_a l_a + sum of v_ab l_a l_b` on a simplex of dimension n, Jensen's inequality
    and `sum of l_a l_b <= n / (2 n + 2)` give
    `v^2 <= 2 sum of v_a^2 l_a + n / (n + 1) sum of v_ab^2 l_a l_b`.
    """
    cells = np.maximum(material.most_decay, 0) * grid.volumes
    facets = np.maximum(boundary.most_weight, 0) * grid.boundary.areas
    if not global_any(grid.comm, cells.any() or facets.any()):
        return None
    edges, halo = grid.entities(1)
    outer = grid.boundary.nodes, grid.boundary_edges
    on_nodes, on_edges = np.zeros(grid.nodes.size), np.zeros(halo.size)
    for n, amounts, (nodes, links) in (
        (grid.dim, cells, (grid.cells, edges)),
        (grid.dim - 1, facets, outer),
    ):
        on_nodes += grid.nodes.assemble(nodes, amounts[:, None] * 2 / (n + 1))
        on_edges += halo.assemble(links, amounts[:, None] * n / ((n + 1) ** 2 * (n + 2)))
    return np.concatenate([on_nodes, on_edges])
