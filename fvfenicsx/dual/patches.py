"""Equilibration inside each dual cell: from its balance to fluxes through the primal facets.

The dual cell of a node is a union of corners, and two corners touch along a piece of a primal
facet. Given what each corner must pass on, a graph Laplacian on the corners finds the piece
fluxes that are closest to a guess. It is solvable because the dual cell as a whole balances.
"""

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.mesh.grid import Grid, group
from fvfenicsx.parallel import Route

_REFINEMENTS = 5  # at most, for each patch; one is enough unless the contrast is extreme


def facet_fluxes(
    grid: Grid,
    surplus: np.ndarray,
    guess: np.ndarray,
    conductance: np.ndarray,
    active: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """Outflows through the interior facets that carry off each corner's surplus.

    Args:
        surplus: (cell, corner) What must leave the corner through interior primal facets.
        guess: (cell, side) The preferred outflow through one piece of each facet.
        conductance: (cell, side) How cheaply the cell departs from the guess there.
        active: (nodes,) Solve around these nodes only.

    Returns:
        (cell, side) The sum over each facet's pieces, 0 on the boundary; and the largest amount
        that a corner on this rank was left with, which is round-off if its dual cell balances
        and its corners are connected.
    """
    facets, halo = grid.entities(grid.dim - 1)
    width, nodes = grid.dim + 1, grid.nodes
    active = np.ones(nodes.size, bool) if active is None else active
    shared = nodes.flag(np.arange(nodes.owned, nodes.size))
    result, left = _solve_patches(
        *grid.stars, active & ~shared, facets, surplus, guess, conductance, grid.axes
    )
    if grid.comm.size == 1:
        return result, left
    # Each corner of a shared node goes to the node's owner, as a cell of its own.
    cells, corners = np.divmod(np.flatnonzero((active & shared).take(grid.cells)), width)
    node = grid.cells[cells, corners]
    route = Route(grid.comm, np.append(np.full(nodes.owned, grid.comm.rank), nodes.owners)[node])
    numbers = nodes.global_indices()[node], corners, halo.global_indices()[facets[cells]]
    labels = route.send(np.column_stack(numbers))
    data = route.send(np.stack([surplus[cells], guess[cells], conductance[cells]], axis=1))
    starts, rows = group((labels[:, 0] - nodes.start).astype(np.int32), nodes.owned)
    compact = np.unique(labels[:, 2:], return_inverse=True)[1].reshape(-1, width)
    answers, left_shared = _solve_patches(
        starts,
        (rows * width + labels[rows, 1]).astype(np.int32),
        np.ones(nodes.owned, bool),
        compact.astype(np.int32),
        *np.ascontiguousarray(data.transpose(1, 0, 2)),
        grid.axes,
    )
    np.add.at(result, cells, route.reply(answers))
    return result, max(left, left_shared)


@kernel
def _solve_patches(
    starts: np.ndarray,
    corners: np.ndarray,
    active: np.ndarray,
    facets: np.ndarray,
    surplus: np.ndarray,
    guess: np.ndarray,
    conductance: np.ndarray,
    axes: tuple[int, ...],
) -> tuple[np.ndarray, float]:
    """See `facet_fluxes`; `starts` and `corners` are as `Grid.stars`, `facets` is (n, d + 1)."""
    d = len(axes)
    result = np.zeros(facets.shape)
    if len(facets) == 0:
        return result, 0.0
    most = np.max(starts[1:] - starts[:-1])
    waiting = np.full(facets.max() + 1, -1, np.int32)
    links = np.empty((most * d, 6), np.int64)  # the two corners, their cells and their sides
    weight, flux = np.empty(most * d), np.empty(most * d)
    matrix, pivot = np.empty((most, most)), np.empty(most)
    defect, level = np.empty(most), np.empty(most)
    left = 0.0
    for node in range(len(active)):
        first, n = starts[node], starts[node + 1] - starts[node]
        if not active[node]:
            continue
        count, scale = 0, 0.0
        for i in range(n):
            cell, corner = divmod(corners[first + i], d + 1)
            defect[i] = surplus[cell, corner]
            scale += abs(defect[i])
            for j in range(i + 1):
                matrix[j, i] = 0.0
            for side in range(d + 1):
                if side == corner:
                    continue
                mark = waiting[facets[cell, side]]
                if mark < 0:
                    waiting[facets[cell, side]] = i * (d + 1) + side
                    continue
                j, opposite = divmod(mark, d + 1)
                other = corners[first + j] // (d + 1)
                mine, theirs = conductance[cell, side], conductance[other, opposite]
                # Harmonic weights: the more conductive cell gives way.
                share = mine / (mine + theirs)
                weight[count] = matrix[j, i] = share * theirs
                flux[count] = (
                    theirs / (mine + theirs) * guess[cell, side] - share * guess[other, opposite]
                )
                defect[i] -= flux[count]
                defect[j] += flux[count]
                scale += abs(flux[count])
                links[count, 0], links[count, 1], links[count, 2] = i, j, cell
                links[count, 3], links[count, 4], links[count, 5] = other, side, opposite
                count += 1
        for i in range(n):
            for side in range(d + 1):
                waiting[facets[corners[first + i] // (d + 1), side]] = -1
        # Elimination in terms of the links alone has no subtraction, so any contrast is safe.
        for i in range(n):
            total = 0.0
            for j in range(i + 1, n):
                total += matrix[i, j]
            pivot[i] = 1 / total if total > 0 else 0.0
            for j in range(i + 1, n):
                if matrix[i, j] > 0:
                    factor = matrix[i, j] * pivot[i]
                    for k in range(j + 1, n):
                        matrix[j, k] += factor * matrix[i, k]
        # Differences of large levels lose digits; iterative refinement wins them back.
        for _ in range(_REFINEMENTS):
            for i in range(n):
                level[i] = defect[i]
            for i in range(n):
                level[i] *= pivot[i]
                for j in range(i + 1, n):
                    level[j] += matrix[i, j] * level[i]
            for i in range(n - 1, -1, -1):
                total = 0.0
                for j in range(i + 1, n):
                    total += matrix[i, j] * level[j]
                level[i] += total * pivot[i]
            for k in range(count):
                change = weight[k] * (level[links[k, 0]] - level[links[k, 1]])
                flux[k] += change
                defect[links[k, 0]] -= change
                defect[links[k, 1]] += change
            worst = 0.0
            for i in range(n):
                if pivot[i] > 0:
                    worst = max(worst, abs(defect[i]))
            if worst <= 1e-14 * scale:
                break
        for i in range(n):
            left = max(left, abs(defect[i]))
        for k in range(count):
            result[links[k, 2], links[k, 4]] += flux[k]
            result[links[k, 3], links[k, 5]] -= flux[k]
    return result, left
