"""Bounds from a lowest-order Raviart-Thomas flux on the submesh, as Vohralik (2008) has them."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.fields import conductances, outflows, vertex_values
from fvfenicsx.errors import InputError
from fvfenicsx.estimators.bound import Bound
from fvfenicsx.estimators.conforming import bound, reconstruct
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import global_norm, global_sum
from fvfenicsx.reconstruction.flux import Reconstruction
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.schemes.solution import Solution


def submesh_bound(solution: Solution, kind: str, weights: str = "harmonic") -> Bound:
    """The bound on the primal cells, for a choice of `Equilibrated.flux` and `weights`."""
    if clipped := solution.on_clipping():
        if kind != "minimized":
            raise InputError(
                f'flux="{kind}" needs dual cells that lie in the patches of their vertices, and '
                "obtuse triangles let these reach further; use Equilibrated()"
            )
        nesting, equation, u = clipped
        start = outflows(nesting.child, cell_means(nesting.child, equation.flux(u)))
        flux = reconstruct(equation, u, nesting.child.agreed(start))
        return _gathered(bound(flux, minimize=True), nesting)
    submesh, equation, u = solution.on_submesh()
    flux = reconstruct(
        equation, u, solution.sub_fluxes(submesh, equation, u), enrich=kind == "minimized"
    )
    if kind in ("direct", "blend"):
        result = _averaged(flux, kind == "blend", weights, convex=submesh.convex)
    else:
        result = bound(flux, minimize=kind == "minimized")
    if solution.equation.dual:
        grid = submesh.nesting.parent
        squares = grid.nodes.assemble(submesh.at_corners(grid.cells), result.indicators**2)
        result = replace(result, on_dual_cells=(sizes := fem.Function(grid.space)))
        sizes.x.array[:] = np.sqrt(squares)
    return _gathered(result, submesh.nesting)


def _gathered(result: Bound, nesting: Nesting) -> Bound:
    def gathered(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(nesting.pull.rows, values**2, nesting.parent.count))

    parts = {name: gathered(part) for name, part in result.parts.items()}
    return replace(result, indicators=gathered(result.indicators), parts=parts)


def _averaged(local: Reconstruction, blend: bool, weights: str, *, convex: bool) -> Bound:
    """The direct average (5.5), or its best blend (7.1) with `local`.

    Both differ from the balanced flux by a field z with no flux out of any dual cell D. That
    leaves the residual `(div z, v)` on D. Donald cells are not convex, and their Poincare
    constant is not 1/pi^2; the residual is `-(z, grad v)` though, and so at most `||z||`.
    Voronoi cells are `convex` away from the boundary, and there the paper's term is used.
    """
    grid, material = local.equation.domain.grid, local.material
    change = _direct_fluxes(local, weights == "harmonic") - local.equilibrium.fluxes
    field = vertex_values(grid, change)
    centres = grid.cells[:, 0]

    def by_dual_cell(squares: np.ndarray) -> np.ndarray:
        return grid.nodes.assemble(centres, squares)[centres]

    def energy(values: np.ndarray) -> np.ndarray:
        return by_dual_cell(squared_norms(grid, values, material.inverse) / material.softest)

    residual = energy(field)
    if convex:
        reach = np.linalg.norm(grid.x[grid.cells] - grid.x[centres, None], axis=2).max(axis=1)
        softness = np.linalg.eigvalsh(material.inverse)[:, -1] / material.softest
        reach, softness = grid.nodes.largest(centres, np.column_stack([reach, softness]))[centres].T
        paper = (
            (2 * reach / np.pi) ** 2
            * softness
            * by_dual_cell(change.sum(axis=1) ** 2 / grid.volumes)
        )
        residual = np.where(grid.nodes.flag(grid.boundary.nodes)[centres], residual, paper)
    amount = np.ones(grid.count)
    if blend:
        size, start = energy(field), energy(local.mismatch)
        cross = (start + size - energy(local.mismatch - field)) / 2
        best = cross / np.where(size > 0, size + residual, 1)
        candidates = np.array([0 * best, best, amount])
        squares = np.abs(start - 2 * candidates * cross + candidates**2 * size)
        totals = np.sqrt(squares) + np.abs(candidates) * np.sqrt(residual)
        amount = np.take_along_axis(candidates, totals.argmin(axis=0)[None], axis=0)[0]
    result = bound(
        replace(local, mismatch=local.mismatch - amount[:, None, None] * field), minimize=False
    )
    # Each dual cell's estimate is the sum of its two terms; its sub-simplices share it.
    extra = np.abs(amount) * np.sqrt(residual)
    rest = by_dual_cell(result.indicators**2)
    shares = np.where(rest > 0, result.indicators**2 / np.where(rest > 0, rest, 1), 1)
    shares = np.sqrt(shares / by_dual_cell(shares))
    indicators = shares * (np.sqrt(rest) + extra)
    if result.mean_error:  # it adds to the extra terms too
        cross = 2 * result.mean_error * global_norm(grid.comm, shares * extra)
        indicators *= np.sqrt(1 + cross / global_sum(grid.comm, indicators**2))
    return replace(
        result,
        indicators=indicators,
        parts=result.parts | {"residual": shares * extra},
        lower=None,
    )


def _direct_fluxes(local: Reconstruction, harmonic: bool) -> np.ndarray:
    """(sub-simplex, side) The weighted averages inside dual cells; `local` on their borders."""
    grid: Grid = local.equation.domain.grid
    facets, halo = grid.entities(grid.dim - 1)
    own = outflows(grid, local.loads.target.mean(axis=1))
    # Without the cell's size, the weights are the harmonic ones (3.5).
    weights = conductances(grid, local.material.diffusion) / grid.volumes[:, None]
    weights = weights / (grid.gradients**2).sum(axis=2) if harmonic else np.ones(own.shape)
    fluxes = (
        own - halo.assemble(facets, own)[facets] * weights / halo.assemble(facets, weights)[facets]
    )
    kept = np.zeros(own.shape, bool)
    kept[:, 0] = kept[grid.boundary.cells, grid.boundary.sides] = True
    return np.where(kept, local.equilibrium.fluxes, fluxes)
