"""A flow net: streamlines with the same flow between each two.

Along the boundary, the stream function is the sum of the scheme's own inflows. A line starts
wherever that passes a multiple of the step, and likewise around each injection well. A river or a
source starts one line for each step that it gives, and a sink ends one for each that it takes.
"""

from collections import defaultdict

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.output.drawing.picture import Picture
from fvfenicsx.output.pictures.flow import tracing
from fvfenicsx.output.pictures.flow.streamlines import add_paths
from fvfenicsx.output.pictures.view import View
from fvfenicsx.parallel import global_range, together
from fvfenicsx.schemes.solution import Solution

_USUAL, _FEWEST, _MOST = 16, 3, 80  # tubes; between the last two, the net may be one of squares
_SLIGHT = 0.01  # of a tube's flow: sources and sinks below this leave the net exact
_SAME = 1e-6


def add_flow_net(
    picture: Picture, view: View, solution: Solution, tubes: int, levels: list[float]
) -> None:
    """With `tubes=True` in uniform ground, the lines and contours at the `levels` form squares."""
    if view.grid.dim != 2:
        raise InputError(
            "a flow net needs a 2D model, since flow leaves the plane of a slice; use streamlines"
        )
    flow, square = tracing.gathered(view, solution), _square_step(solution, levels)
    with together(view.grid.comm):
        if view.grid.comm.rank > 0:
            return
        edge, gains, sources = tracing.inflows(flow)
        entering = -flow.outflows[edge]
        total = entering[entering > flow.noise].sum() + gains.sum() + sources.sum()
        if not total:
            picture.notes.append("no flow net: nothing flows in")
            return
        step = total / (_USUAL if tubes is True else tubes)
        if tubes is True and square and _FEWEST <= total / square <= _MOST:
            step = square
        cells, sides, weights = _on_loops(flow, edge, step)
        others, places, _ = tracing.scattered(flow, gains, sources, step)
        segments, numbers = tracing.trace(
            flow, np.concatenate([cells, others]), np.concatenate([weights, places])
        )
        first = tracing.from_wells(flow, cells, sides, weights)
        numbers = np.append(numbers, np.full(len(first), -1))
        add_paths(picture, view, np.concatenate([segments, first]), numbers)
        spread = np.abs(flow.outflows.sum(axis=1))[flow.wells < 0].sum()
        spread += np.abs(flow.outflows + flow.beyond)[flow.neighbours >= 0].sum() / 2
        picture.notes.append(
            f"flow between lines: {step:.4g}"
            if spread < _SLIGHT * step
            else f"each line carries {step:.4g}, from where that enters to where it leaves"
        )


def _square_step(solution: Solution, levels: list[float]) -> float | None:
    """`K dh`, if the conductivity is one number and the contours have one step."""
    equation, drops = solution.equation, np.diff(levels)
    if not len(drops) or np.ptp(drops) > _SAME * drops[0] or equation.convective:
        return None
    if equation.diffusion.ufl_shape or not is_cellwise(equation.diffusion):
        return None
    low, high = global_range(equation.domain.grid.comm, mean_diffusion(equation)[:, 0, 0])
    return high * drops[0] if high - low <= _SAME * high else None


def _loops(nodes: np.ndarray) -> list[list[int]]:
    """Chains of (n, 2) directed edges."""
    following, loops = defaultdict(list), []
    for number, start in enumerate(nodes[:, 0].tolist()):
        following[start].append(number)
    for node in list(following):
        loop = []
        while following[node]:
            loop.append(following[node].pop())
            node = int(nodes[loop[-1], 1])
        loops += [loop] if loop else []
    return loops


def _on_loops(flow: tracing.Flow, edge: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """The cells, sides and weights of the starts on a (cell, side) mask of closed chains."""
    cells, sides = np.nonzero(edge)
    ends = simplex.facets(2)[sides]
    along = np.diff(flow.corners[cells[:, None], ends], axis=1)[:, 0]
    inward = flow.gradients[cells, sides]
    backward = along[:, 0] * inward[:, 1] < along[:, 1] * inward[:, 0]
    ends[backward] = ends[backward, ::-1]  # the domain lies on the left
    entering = -flow.outflows[cells, sides]
    entering[np.abs(entering) <= flow.noise] = 0
    places = flow.corners[cells, ends[:, 0]]
    rows, flows = [np.zeros(0, int)], [np.zeros(0)]
    for chain in _loops(flow.nodes[cells[:, None], ends]):
        loop = np.roll(chain, -np.lexsort(places[chain].T)[0])  # from where no partition matters
        opening = np.flatnonzero((entering[loop] > 0) & (np.roll(entering[loop], 1) <= 0))
        if len(opening):
            loop = np.roll(
                loop, -opening[(np.cumsum(entering[loop]) - entering[loop])[opening].argmin()]
            )
        stream = np.append(0, np.cumsum(entering[loop])) / step
        # A line on a whole step belongs to the edge that starts there, unless that is by a wall.
        first, last = np.ceil(stream[:-1] - _SAME), np.ceil(stream[1:] - _SAME)
        first += (np.roll(entering[loop], 1) <= 0) & (np.abs(stream[:-1] - first) <= _SAME)
        counts = np.maximum(last - first, 0).astype(int)
        owners = np.repeat(np.arange(len(loop)), counts)
        whole = first[owners] + np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        rows.append(loop[owners])
        flows.append(np.maximum(whole - stream[owners], 0) * step)
    chosen, passed = np.concatenate(rows), np.concatenate(flows)
    normal = np.einsum("kad,kd->ka", flow.field[cells[chosen, None], ends[chosen]], inward[chosen])
    shares = _inverse(passed / entering[chosen], normal[:, 0] / normal.mean(axis=1))[:, None]
    weights = (1 - shares) * np.eye(3)[ends[chosen, 0]] + shares * np.eye(3)[ends[chosen, 1]]
    return cells[chosen], sides[chosen], weights


def _inverse(shares: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Where on an edge some shares of its flow have passed, if that is linear from `start` times
    its mean: the root s of `start s + (1 - start) s^2 = share`."""
    root = np.sqrt(start**2 + 4 * (1 - start) * shares)
    return 2 * shares / np.maximum(start + root, np.finfo(float).tiny)
