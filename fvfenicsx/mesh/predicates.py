"""Where a boundary predicate and the whole facets that it selects disagree."""

from collections.abc import Callable

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import together

type Predicate = Callable[[np.ndarray], np.ndarray]
type Fault = tuple[float, str, str]  # its size to three digits, its place, and its description

# A predicate may reach this share of an edge past a vertex, as its own allowance for round-off;
# and more around a corner, where the allowance that picks a side shows. More hides real shifts.
_ALONG, _AROUND = 0.01, 0.1
_CORNER = 0.8  # the cosine between normals below which they meet at a corner, not on a curve
_FLAT = 1 - 1e-9  # and above which they belong to one plane
_ISCLOSE = 1e-8, 1e-5  # NumPy's default atol and rtol; in map coordinates that is metres
_MATCH = 1e-3  # how closely a reach must equal that tolerance to be taken for it
_PROBES = (np.arange(8) + 0.382) / 8  # along an edge; more would find narrower openings
_HALVINGS = 36  # each is a call of the predicate, and a bit of the position
_NAMED = 4  # places in a message


def holds(predicate: Predicate, points: np.ndarray) -> np.ndarray:
    """A predicate at (..., d) points."""
    flat = points.reshape(-1, points.shape[-1])
    x = np.zeros((3, len(flat)))
    x[: flat.shape[1]] = flat.T
    inside = np.asarray(predicate(x)) if len(flat) else np.zeros(0, bool)
    if inside.shape != x.shape[1:]:
        raise InputError(
            "a boundary predicate takes points x of shape (3, n) and must return n "
            f"booleans; it returned shape {inside.shape}"
        )
    return inside.astype(bool).reshape(points.shape[:-1])


def misplaced_ends(grid: Grid, predicate: Predicate, chosen: np.ndarray) -> str:
    """Where the `chosen` boundary facets end and the predicate does not; empty if nowhere."""
    outer, pairs = grid.boundary.outer(), simplex.edges(grid.dim - 1)
    chosen = chosen[~grid.boundary.inner]
    normals = _unit(grid.gradients[outer.cells, outer.sides])

    def cosines(facets: np.ndarray) -> np.ndarray:
        """(edge, end) Between an edge's facet and some facets around each of its ends."""
        sums = [grid.nodes.assemble(outer.nodes, (n * facets)[:, None]) for n in normals.T]
        around = _unit(np.column_stack(sums))[outer.nodes]
        return np.einsum("fad,fd->fa", around, normals)[:, pairs].reshape(-1, 2)

    ends = grid.x[outer.nodes[:, pairs].reshape(-1, 2)]
    corners = cosines(chosen) < _CORNER
    flat = (cosines(np.ones_like(chosen)) > _FLAT).any(axis=1)
    with together(grid.comm):
        inside = holds(predicate, ends)
        mixed = inside[:, 0] != inside[:, 1]
        found = _past_vertices(predicate, ends[mixed], inside[mixed], corners[mixed])
        # A chord leaves a curved boundary, so only on a plane does a predicate speak for it.
        whole = flat & ~mixed & (inside[:, 0] == np.repeat(chosen, len(pairs)))
        found += _between_vertices(predicate, ends[whole], inside[whole, 0])
    # Of the edges at one vertex the shortest shift is the distance; the worst places come first.
    nearest = {
        place: (-shift, text) for shift, place, text in sorted(grid.comm.allreduce(found))[::-1]
    }
    places = sorted(nearest.values())
    more = f"; and at {len(places) - _NAMED:,} more places" if len(places) > _NAMED else ""
    return "; ".join(text for _, text in places[:_NAMED]) + more


def _past_vertices(
    predicate: Predicate, ends: np.ndarray, inside: np.ndarray, corners: np.ndarray
) -> list[Fault]:
    """For edges with one of their `ends` inside."""
    last, beyond = ends[inside], ends[~inside]
    edge = _crossing(predicate, last, beyond)
    shifts = np.linalg.norm(edge - last, axis=1)
    allowed = np.where(corners[inside], _AROUND, _ALONG) * np.linalg.norm(beyond - last, axis=1)
    wrong = (shifts > allowed) & ~_is_tolerance(edge - last, last)
    found = []
    for a, b, shift in zip(last[wrong], edge[wrong], shifts[wrong]):
        text = f"it ends at {point_text(a)}, {shift:.3g} short of {point_text(b)}"
        found.append((float(f"{shift:.3g}"), point_text(a), text))
    return found


def _between_vertices(predicate: Predicate, ends: np.ndarray, inside: np.ndarray) -> list[Fault]:
    """For edges along which the predicate changes, and changes back."""
    probes = ends[:, :1] + _PROBES[:, None] * (ends[:, 1:] - ends[:, :1])
    differs = holds(predicate, probes) != inside[:, None]
    rows = np.flatnonzero(differs.any(axis=1))
    middle = probes[rows, differs[rows].argmax(axis=1)]
    first, second = (_crossing(predicate, middle, ends[rows, k]) for k in range(2))
    found = []
    for a, b, covered in zip(first, second, inside[rows]):
        if covered or not _is_tolerance((b - a) / 2, (a + b) / 2):
            fault = "covers the gap" if covered else "misses the stretch"
            start, end = sorted([a.tolist(), b.tolist()])
            text = f"it {fault} from {point_text(start)} to {point_text(end)}"
            found.append((float(f"{np.linalg.norm(b - a):.3g}"), point_text(start), text))
    return found


def _crossing(predicate: Predicate, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """(segment, d) Where the predicate changes, by bisection."""
    first = holds(predicate, start)
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        same = (holds(predicate, middle) == first)[:, None]
        start, end = np.where(same, middle, start), np.where(same, end, middle)
    return np.where(np.abs(end) <= np.abs(end - start), 0.0, end)


def _is_tolerance(reach: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Whether a (..., d) reach is, along some axis, just what `np.isclose` allows at a point."""
    tolerance = _ISCLOSE[0] + _ISCLOSE[1] * np.abs(point)
    return (np.abs(np.abs(reach) - tolerance) < _MATCH * tolerance).any(axis=-1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
