"""A spanning forest of the dual cells, along which an imbalance is carried away."""

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_any


class Forest:
    """Links every node that is connected to one of the `roots`, a mask, to such a root.

    It grows in rounds: a breadth-first search on each rank, then an exchange that lets the
    other ranks go on from the shared nodes that were reached.

    Attributes:
        reached: A mask of the linked nodes, roots included.
    """

    def __init__(self, grid: Grid, roots: np.ndarray) -> None:
        self._grid = grid
        self.roots = roots
        self.reached = roots.copy()
        self._rounds = []
        seeds = np.flatnonzero(roots)
        while global_any(grid.comm, len(seeds)):
            links = _search(*grid.stars, grid.cells, seeds, self.reached)
            finder = np.full(grid.nodes.size, -1, np.int32)
            found = grid.cells.ravel()[links[:, 0]]
            finder[found] = grid.comm.rank
            grid.nodes.max(finder)
            seeds = np.flatnonzero((finder >= 0) & ~self.reached)
            self.reached[seeds] = True
            self._rounds.append((links, seeds, found[finder[found] == grid.comm.rank]))

    def carry(self, loads: np.ndarray) -> np.ndarray:
        """(cell, corner) Net inflows through dual faces that move each node's load to its root."""
        grid = self._grid
        held = loads.copy()
        held[grid.nodes.owned :] = 0
        inflows = np.zeros(grid.cells.shape)
        for links, seeds, carriers in reversed(self._rounds):
            if grid.comm.size > 1:
                passed = np.zeros(len(held))
                passed[seeds] = held[seeds]
                held[carriers] += grid.nodes.sum(passed)[carriers]
            _push(links, grid.cells.ravel(), held, inflows.ravel())
        return inflows


@kernel
def _search(
    starts: np.ndarray, corners: np.ndarray, cells: np.ndarray, seeds: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """(link, 2) The flat corners of each new node and of its parent; marks them in `seen`."""
    width = cells.shape[1]
    links = np.empty((len(seen), 2), np.int32)
    queue = np.empty(len(seen), np.int64)
    for position in range(len(seeds)):
        queue[position] = seeds[position]
    head, count = 0, 0
    while head < len(seeds) + count:
        node = queue[head]
        head += 1
        for position in range(starts[node], starts[node + 1]):
            cell = corners[position] // width
            for corner in range(width):
                if not seen[cells[cell, corner]]:
                    seen[cells[cell, corner]] = True
                    queue[len(seeds) + count] = cells[cell, corner]
                    links[count, 0], links[count, 1] = cell * width + corner, corners[position]
                    count += 1
    return links[:count]


@kernel
def _push(links: np.ndarray, nodes: np.ndarray, held: np.ndarray, inflows: np.ndarray) -> None:
    """Pass each node's load to its parent, leaves first. `nodes` and `inflows` are by corner."""
    for k in range(len(links) - 1, -1, -1):
        child, parent = links[k, 0], links[k, 1]
        load = held[nodes[child]]
        inflows[child] -= load
        inflows[parent] += load
        held[nodes[parent]] += load
