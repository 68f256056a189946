"""The explicit terms of a time step, cut so that they make no new extremum.

A step solves `weight (content(u) - content(last)) - gain = the net inflow at u`. It is a step of
backward Euler from the state that holds `gain / weight` more than the last, so that state must be
within bounds. Each node has `rooms`: the most that it may gain, and the most that it may lose.
"""

import numpy as np

from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_sum
from fvfenicsx.schemes.limited.edges import Edges
from fvfenicsx.schemes.transient.stepper import NeedsEuler

# The share of the history that may be moved to other nodes. Beyond it the step is too long for the
# formula to be the better one.
_MOST_MOVED = 0.1


def limited_history(
    grid: Grid, history: np.ndarray, rooms: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """The gains nearest to the formula's within the (2, node) rooms, with the same sum."""
    counted = ~fixed & (np.arange(len(fixed)) < grid.nodes.owned)
    gains = np.where(fixed, history, np.clip(history, -rooms[1], rooms[0]))
    cuts = (history - gains)[counted]
    moved, net = global_sum(grid.comm, np.abs(cuts)), global_sum(grid.comm, cuts)
    # Only where the content does change, so that nothing appears ahead of a front.
    spare = np.minimum(rooms[0] - gains if net > 0 else rooms[1] + gains, np.abs(history)) * ~fixed
    total = global_sum(grid.comm, spare[counted])
    if moved > _MOST_MOVED * global_sum(grid.comm, np.abs(history[counted])) or abs(net) > total:
        raise NeedsEuler
    return gains + spare * (net / total) if net else gains


def limited_flows(
    edges: Edges, flows: np.ndarray, rooms: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """Zalesak's limiter: as much of each flow as keeps both of its ends within their rooms."""
    forward, backward = np.maximum(flows, 0), np.maximum(-flows, 0)
    parts = np.column_stack([backward, forward])
    wanted = np.array([edges.at_nodes(parts), edges.at_nodes(parts[:, ::-1])])
    rooms = np.maximum(rooms, 0)
    gain, loss = np.divide(rooms, wanted, out=np.ones(rooms.shape), where=(wanted > rooms) & ~fixed)
    first, second = edges.ends.T
    forward *= np.minimum(loss[first], gain[second])
    return forward - backward * np.minimum(gain[first], loss[second])
