"""A scheme's fluxes on the submesh, such that each sub-simplex balances."""

from dataclasses import replace

import numpy as np

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances, outflows
from fvfenicsx.dual.patches import facet_fluxes
from fvfenicsx.dual.submesh import Submesh
from fvfenicsx.mesh import simplex


def sub_fluxes(
    submesh: Submesh,
    balance: DualBalance,
    *,
    source: np.ndarray,
    flux: np.ndarray,
    diffusion: np.ndarray,
) -> np.ndarray:
    """(sub-simplex, side) Outflows that are the scheme's on dual faces and on the boundary.

    Args:
        source, flux, diffusion: The means of `f - c u`, of the total flux and of `A` on each
            sub-simplex. Each corner's sources are shifted to the sum that the scheme has for it.
    """
    grid, primal, balance = submesh.domain.grid, balance.grid, _rerouted(submesh, balance)
    dim, cells = grid.dim, submesh.cells
    own, other = submesh.orders[:, :2].T
    guess = outflows(grid, flux)
    areas = grid.areas
    fluxes = np.zeros(grid.cells.shape)

    pairs = np.zeros((dim + 1, dim + 1, primal.count))
    first, second = simplex.edges(dim).T
    pairs[first, second], pairs[second, first] = balance.faces.T, -balance.faces.T
    face = (cells * (dim + 1) + own) * (dim + 1) + other
    fluxes[:, 0] = _fit(guess[:, 0], areas[:, 0], face, pairs[own, other, cells])

    pieces = np.zeros((primal.count, dim + 1, dim + 1))
    outer = primal.boundary
    pieces[outer.cells[:, None], outer.sides[:, None], outer.corners] = balance.boundary
    at = grid.boundary.cells, grid.boundary.sides
    piece = np.ravel_multi_index(
        (cells[at[0]], submesh.nesting.sides()[at], own[at[0]]), pieces.shape
    )
    fluxes[at] = _fit(np.zeros(len(piece)), areas[at], piece, pieces.ravel()[piece])

    sources = _fit(
        source * grid.volumes,
        grid.volumes,
        cells * (dim + 1) + own,
        submesh.at_corners(balance.sources),
    )
    surplus = np.zeros(grid.cells.shape)
    surplus[:, 0] = sources - fluxes.sum(axis=1)
    # What a dual cell is left with, by stretching or by the solver, is spread over all of it.
    centres = grid.cells[:, 0]
    left = grid.nodes.assemble(centres, surplus[:, 0])[centres]
    surplus[:, 0] -= left * grid.volumes / grid.nodes.assemble(centres, grid.volumes)[centres]
    conductance, guess = conductances(grid, diffusion), grid.passing(guess, fluxes[at])
    return fluxes + facet_fluxes(grid, surplus, guess, conductance, grid.nodes.flag(centres))[0]


def _rerouted(submesh: Submesh, balance: DualBalance) -> DualBalance:
    """The same surplus at each corner, where an obtuse triangle has only two dual faces."""
    cells, apexes = np.nonzero(submesh.obtuse)
    if not len(cells):
        return balance
    volumes = np.zeros(balance.sources.shape)
    np.add.at(volumes, (submesh.cells, submesh.orders[:, 0]), submesh.domain.grid.volumes)
    sources, faces = balance.sources.copy(), balance.faces.copy()
    sources[cells] = volumes[cells] * (sources.sum(axis=1) / balance.grid.volumes)[cells, None]
    passing = (balance.passing() + sources - balance.sources)[cells]
    first, second = simplex.edges(2).T
    faces[cells] = passing[:, first] * (second == apexes[:, None])
    faces[cells] -= passing[:, second] * (first == apexes[:, None])
    return replace(balance, faces=faces, sources=sources)


def _fit(values: np.ndarray, sizes: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Shift values in proportion to their sizes, until each group has its sum."""
    missing = sums - np.bincount(groups, values)[groups]
    return values + missing * sizes / np.bincount(groups, sizes)[groups]
