"""The part of a mesh that a picture shows: all of it, a slice or the surface, within a zoom."""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.output.drawing.frame import Frame
from fvfenicsx.output.pictures.options import Options, numbers
from fvfenicsx.output.pictures.simplices import clip, creases, cut, edges
from fvfenicsx.parallel import first_rank_rows, global_any

_ON_PLANE = 1e-9  # of the model's size along the normal


@dataclass(frozen=True, eq=False)
class Pieces:
    """Triangles in this rank's `cells`, by the (n, 3, d + 1) barycentric `weights` of corners."""

    grid: Grid
    cells: np.ndarray
    weights: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """(n, 3, d)"""
        return self.weights @ self.grid.x[self.grid.cells[self.cells]]

    def split(self, splits: int) -> "Pieces":
        """Each divided into `splits ** 2`."""
        parts = simplex.lattice(2, splits) @ self.weights[:, None]
        cells = np.repeat(self.cells, splits**2)
        return Pieces(self.grid, cells, parts.reshape(-1, 3, self.grid.dim + 1))


def frame_of(grid: Grid, options: Options, axisymmetric: bool) -> Frame:
    """The frame that the options ask for."""
    (lower, upper), normal, at = grid.bounds.copy(), None, 0.0
    if "normal" in options or "at" in options:
        if grid.dim != 3:
            raise InputError("a slice needs a 3D model; plot_solution draws a 2D one as it is")
        normal = "xyz".index(name := options.get("normal", "z"))
        low, high = lower[normal], upper[normal]
        at = float(numbers("at", options.get("at", (low + high) / 2), [()], "a number"))
        if not low - _ON_PLANE * (high - low) <= at <= high + _ON_PLANE * (high - low):
            raise InputError(f"at is {at}, but the domain has {name} from {low:.9g} to {high:.9g}")
    if "zoom" in options:
        shown = [axis for axis in grid.axes if axis != normal]
        corner = ", ".join("xyz"[axis] for axis in shown)
        wanted = f"a lower corner ({corner}) and an upper one, which is larger in each coordinate"
        box = numbers("zoom", options["zoom"], [(2, len(shown)), (2, grid.dim)], wanted)
        lower[shown], upper[shown] = box if box.shape[1] == len(shown) else box[:, shown]
        if not (lower < upper).all():
            raise InputError(f"zoom is {options['zoom']!r:.80}; it must be {wanted}")
    names = "rz" if axisymmetric else "xyz"
    return Frame(lower, upper, normal, at, options.get("exaggeration"), names, options.get("unit"))


class View:
    """Finds what a frame shows of this rank's cells. Its methods are collective.

    Attributes:
        planes: The axis and the level of each plane that cuts the cells, and the sign of the side
            whose cells are shown if it runs between them.
    """

    def __init__(self, grid: Grid, frame: Frame) -> None:
        self.grid, self.frame = grid, frame
        lower, upper = grid.bounds
        self._walls = [
            (axis, limits[axis], sign)
            for axis in frame.axes
            for limits, whole, sign in ((frame.lower, lower, 1), (frame.upper, upper, -1))
            if sign * (limits[axis] - whole[axis]) > _ON_PLANE * (upper - lower)[axis]
        ]
        self.planes = [] if frame.flat else self._walls
        if (axis := frame.normal) is not None:
            self.planes = [(axis, frame.at, 1 if frame.at < (lower + upper)[axis] / 2 else -1)]

    def gather(self, array: np.ndarray) -> np.ndarray:
        """All ranks' rows, on rank 0."""
        return first_rank_rows(self.grid.comm, array)

    def _heights(self, points: np.ndarray, axis: int, level: float, sign: int) -> np.ndarray:
        heights, bounds = sign * (points[..., axis] - level), self.grid.bounds[:, axis]
        noise = _ON_PLANE * np.ptp(bounds) + 1e-15 * np.abs(bounds).max()
        return np.where(np.abs(heights) <= noise, 0.0, heights)

    def clipped(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `clip`, to the zoom, of corners that start with their coordinates. Not collective."""
        parents = np.arange(len(corners))
        for wall in self._walls:
            corners, kept = clip(corners, self._heights(corners, *wall))
            parents = parents[kept]
        return corners, parents

    def surface(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) cells and (n, 3) corners of the cells in 2D, or of the boundary in 3D."""
        grid = self.grid
        if grid.dim == 2:
            return np.arange(grid.count), np.broadcast_to(np.arange(3), grid.cells.shape)
        outer = grid.boundary.outer()
        return outer.cells, outer.corners

    def pieces(self) -> Pieces:
        """The triangles that are seen."""
        grid, unit, found = self.grid, np.eye(self.grid.dim + 1), []
        if self.frame.normal is None:
            cells, corners = self.surface()
            found.append((cells, unit[corners]))
        for plane in self.planes:
            whole = np.broadcast_to(unit, (grid.count, *unit.shape))
            found.append(cut(whole, self._heights(grid.x, *plane)[grid.cells])[::-1])
        return self.within(Pieces(grid, *map(np.concatenate, zip(*found))))

    def within(self, pieces: Pieces) -> Pieces:
        """Their parts in the zoom, of which some rank must have one."""
        grid, frame = self.grid, self.frame
        corners, kept = self.clipped(np.concatenate([pieces.points, pieces.weights], axis=2))
        if global_any(grid.comm, len(kept)):
            return Pieces(grid, pieces.cells[kept], corners[..., grid.dim :])
        if frame.normal is not None and not global_any(grid.comm, len(pieces.cells)):
            raise InputError(f"the plane {'xyz'[frame.normal]} = {frame.at} misses the domain")
        raise InputError(
            f"zoom misses the domain, which reaches from {point_text(grid.bounds[0])} to "
            f"{point_text(grid.bounds[1])}; give the lower corner and the upper one"
        )

    def _facets(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        grid = self.grid
        return grid.x[grid.cells[cells[:, None], simplex.facets(grid.dim)[sides]]]

    def _traces(self, facets: np.ndarray) -> list[np.ndarray]:
        return [cut(facets, self._heights(facets, *plane))[0] for plane in self.planes]

    def outline(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """(n, 2, d) Segments that show some facets, gathered; in a 3D view, by their creases."""
        facets = self._facets(cells, sides)
        if self.grid.dim == 2:
            return self.gather(self.clipped(facets)[0])
        lines = [self.gather(traces) for traces in self._traces(facets)]
        if not self.frame.flat:
            whole = self.gather(facets)
            once = np.unique(np.sort(whole, axis=1).sum(axis=1), return_index=True, axis=0)[1]
            lines.append(creases(whole[once]))
        return self.clipped(np.concatenate(lines))[0]

    def mesh(self) -> np.ndarray:
        """(n, 2, d) The cells' edges, gathered."""
        grid, lines = self.grid, []
        once = grid.neighbours < grid.first_cell + np.arange(grid.count)[:, None]
        if grid.dim == 2:
            lines.append(self._facets(*np.nonzero(once)))
        elif not self.frame.flat:
            lines.append(edges(self._facets(*np.nonzero(grid.neighbours < 0))))
        for plane in self.planes:
            above = (self._heights(grid.x, *plane) > 0)[grid.cells]
            facets = self._facets(*np.nonzero(once & (above.any(1) & ~above.all(1))[:, None]))
            lines.append(cut(facets, self._heights(facets, *plane))[0])
        return self.gather(self.clipped(np.concatenate(lines))[0])
