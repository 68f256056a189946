"""PyVista pictures of solutions and estimates.

Each call is collective. It returns the `pyvista.Plotter` on rank 0, and `None` on the others.
It saves an image if given a `path`, and opens a window if `show`. Of a run in time it draws the
last solution.
"""

from typing import Any

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.dual.voronoi import centres_of
from fvfenicsx.errors import InputError, check_choice, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import locate
from fvfenicsx.output.files import FilePath, Subject, estimate_of, unpack
from fvfenicsx.output.scene import Scene, arrows, simplices, visible
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.higher.data import projected
from fvfenicsx.schemes.solution import Solution

# Polynomials are drawn on smaller simplices: this many to a degree along each edge, unless the
# picture would then have more than the most. Finer ones are smaller than its pixels.
_SPLITS_PER_DEGREE, _MOST_PIECES = 3, 400_000
_INSIDE = 1e-6


def _degree(solution: Solution) -> int:
    """That of the polynomials to be drawn. A cell scheme's are drawn by their vertex values."""
    return 1 if isinstance(solution, CellSolution) else degree_of(solution.u)


def _polynomials(solution: Solution) -> np.ndarray:
    """(cell, dof) The values to be drawn, in `simplex.lagrange`."""
    grid, degree = solution.problem.domain.grid, _degree(solution)
    if degree == 1:
        return grid.read(solution.u)[:, : grid.dim + 1]
    return on_cells(grid, solution.u, lagrange.nodes(grid.dim, degree))


def _polynomial_flux(solution: Solution, degree: int) -> np.ndarray:
    """(cell, dof, d) The total flux, from just inside each cell: data may jump on its facets."""
    grid, equation = solution.problem.domain.grid, projected(solution.equation, degree)
    points = lagrange.nodes(grid.dim, degree)
    points = points + _INSIDE * (simplex.centre(grid.dim) - points)
    return on_cells(grid, equation.flux(solution.u), points)


def _lattice(grid: Grid, dim: int, count: int, degree: int) -> np.ndarray:
    """(piece, vertex, weight) The division of each of this rank's `count` simplices."""
    room = (_MOST_PIECES / max(global_sum(grid.comm, count), 1)) ** (1 / dim)
    splits = 1 if degree == 1 else int(np.clip(room, 1, _SPLITS_PER_DEGREE * degree))
    return simplex.lattice(dim, splits)


def _fine_surface(
    grid: Grid, scene: Scene, values: np.ndarray, degree: int, detail: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pieces of the visible triangles with the values of (cell, dof, ...) polynomials, gathered.

    Args:
        detail: The degree that the pieces should be small enough for.
    """
    cells, corners = visible(grid)
    weights = _lattice(grid, 2, len(cells), detail) @ np.eye(grid.dim + 1)[corners][:, None]
    points = weights @ scene.place(grid.x[grid.cells[cells]])[:, None]
    shown = np.einsum("kpan,kn...->kpa...", simplex.basis(degree, weights), values[cells])
    return (
        scene.gather(points.reshape(-1, 3, grid.dim)),
        scene.gather(shown.reshape(-1, 3, *values.shape[2:])),
    )


def _surface(grid: Grid, scene: Scene, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The visible triangles, with a value for each cell, gathered."""
    cells, corners = visible(grid)
    points = scene.place(grid.x[grid.cells[cells[:, None], corners]])
    return scene.gather(points), scene.gather(values[cells])


def _draw_surface(plotter: Any, surface: Any, mesh: bool, options: dict[str, Any]) -> None:
    edges = {"show_edges": mesh, "edge_color": "black", "edge_opacity": 0.45, "line_width": 1}
    flat = surface[0].shape[2] == 2
    plotter.add_mesh(
        simplices(*surface), lighting=not flat, ambient=0.35, diffuse=0.7, **edges, **options
    )


def _draw_edges(plotter: Any, cells: Any, opacity: float) -> None:
    """The mesh, over a surface of smaller pieces."""
    actor = plotter.add_mesh(
        cells, style="wireframe", color="black", opacity=opacity, line_width=2, lighting=False
    )
    actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()  # or the surface hides them


def plot_solution(
    subject: Subject,
    path: FilePath | None = None,
    *,
    mesh: bool = False,
    label: str = "u",
    show: bool = False,
) -> Any:
    """The solution; in 3D, on the boundary. With `mesh`, the cells' edges too."""
    solution, _ = unpack(subject)
    grid = solution.problem.domain.grid
    scene, degree = Scene(grid), _degree(solution)
    surface = _fine_surface(grid, scene, _polynomials(solution), degree, degree)
    cells = _surface(grid, scene, np.zeros(grid.count))[0] if mesh and degree > 1 else None

    def draw(plotter: Any) -> None:
        _draw_surface(plotter, surface, mesh and degree == 1, scene.colour_bar(label, surface[1]))
        if cells is not None:
            _draw_edges(plotter, simplices(cells), 0.45)

    return scene.render(draw, path, show)


def plot_slice(
    subject: Subject,
    path: FilePath | None = None,
    *,
    normal: str = "z",
    at: float | None = None,
    mesh: bool = False,
    label: str = "u",
    show: bool = False,
) -> Any:
    """A 3D solution on the plane where the coordinate `normal` equals `at`; by default, midway."""
    solution, _ = unpack(subject)
    grid = solution.problem.domain.grid
    check_choice("normal", normal, ("x", "y", "z"))
    if grid.dim != 3:
        raise InputError("plot_slice needs a 3D solution; plot_solution draws a 2D one")
    scene, axis = Scene(grid), "xyz".index(normal)
    low, high = scene.lower[axis], scene.upper[axis]
    at = (low + high) / 2 if at is None else at
    if not low <= at <= high:
        raise InputError(f"at is {at}, but the domain has {normal} from {low:g} to {high:g}")
    level = at + 1e-5 * (high - low) * (1 if at < (low + high) / 2 else -1)  # off the mesh's planes
    heights = grid.x[grid.cells, axis]
    cut = (heights.min(axis=1) <= level) & (heights.max(axis=1) >= level)
    if not global_any(grid.comm, cut):
        raise InputError(f"the plane {normal} = {at} misses the domain")
    degree, corners = _degree(solution), scene.place(grid.x[grid.cells[cut]])
    weights = _lattice(grid, 3, cut.sum(), degree)
    points = scene.gather((weights @ corners[:, None]).reshape(-1, 4, 3))
    values = np.inner(_polynomials(solution)[cut], simplex.basis(degree, weights))
    values, cells = scene.gather(values.reshape(-1, 4)), scene.gather(corners)
    outline = _surface(grid, scene, np.zeros(grid.count))[0]

    def draw(plotter: Any) -> None:
        origin = scene.place(np.where(np.arange(3) == axis, level, scene.lower))
        plane = simplices(points, values).slice(normal, origin=origin)
        style = scene.colour_bar(label, plane["values"])
        edges = {"show_edges": mesh and degree == 1, "edge_opacity": 0.3}
        plotter.add_mesh(plane, lighting=False, **edges, **style)
        if mesh and degree > 1:
            _draw_edges(plotter, simplices(cells).slice(normal, origin=origin), 0.3)
        plotter.add_mesh(_creases(outline), color="gray", line_width=2, lighting=False)

    return scene.render(draw, path, show)


def _creases(triangles: np.ndarray) -> Any:
    """The edges of a surface at which it bends."""
    pairs = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 3)
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    normals = np.repeat(normals / np.linalg.norm(normals, axis=1, keepdims=True), 3, axis=0)
    _, first, same = np.unique(pairs.sum(axis=1), axis=0, return_index=True, return_inverse=True)
    return simplices(pairs[np.abs((normals * normals[first[same.ravel()]]).sum(axis=1)) < 0.9])


def plot_indicators(
    subject: Result | Evolution | Estimate, path: FilePath | None = None, *, show: bool = False
) -> Any:
    """The mesh, coloured by the decimal logarithm of its indicators; in 3D, on the boundary."""
    estimate = estimate_of(subject) if isinstance(subject, Result | Evolution) else subject
    check_type("the first argument", estimate, Estimate, "a Result, an Evolution or an Estimate")
    grid = Grid(estimate.indicators.function_space.mesh)
    sizes = np.abs(grid.read(estimate.indicators)[:, 0])
    scene = Scene(grid)
    surface = _surface(
        grid, scene, np.log10(np.maximum(sizes, 1e-3 * global_max(grid.comm, sizes) or 1))
    )
    style = scene.colour_bar("log10 indicator", surface[1], cmap="YlOrRd")
    return scene.render(lambda plotter: _draw_surface(plotter, surface, True, style), path, show)


def plot_dual_cells(
    subject: Subject,
    path: FilePath | None = None,
    *,
    label: str = "u",
    show: bool = False,
) -> Any:
    """A vertex scheme's control volumes, in their vertices' colours; in 3D, on the boundary."""
    solution, _ = unpack(subject)
    if isinstance(solution, CellSolution):
        raise InputError(
            f"{solution.scheme!r} conserves on the mesh's own cells; it has no dual ones"
        )
    grid = solution.problem.domain.grid
    centres = centres_of(grid, getattr(solution.scheme, "dual", "donald"))
    cells, corners = visible(grid)
    # Each visible triangle falls into six: a vertex, an edge's midpoint, and the centre.
    chains = np.cumsum(2 ** corners[:, simplex.orders(2)], axis=2)
    if centres is None:
        weights = simplex.entity_centres(grid.dim)[chains]
    else:
        weights = centres[cells[:, None, None], chains]
    scene = Scene(grid)
    pieces = scene.gather(
        scene.place(weights @ grid.x[grid.cells[cells]][:, None]).reshape(-1, 3, grid.dim)
    )
    values = scene.gather(
        grid.read(solution.u)[cells[:, None], corners[:, simplex.orders(2)[:, 0]]].ravel()
    )

    def draw(plotter: Any) -> None:
        _draw_surface(plotter, (pieces, values), False, scene.colour_bar(label, values))
        plotter.add_mesh(
            simplices(pieces[:, :2]), color="white", line_width=1, opacity=0.6, lighting=False
        )
        plotter.add_mesh(simplices(pieces[:, 1:]), color="black", line_width=3, lighting=False)

    return scene.render(draw, path, show)


def plot_flux(subject: Subject, path: FilePath | None = None, *, show: bool = False) -> Any:
    """The total flux: its size in colour, and its direction as evenly spaced arrows."""
    solution, _ = unpack(subject)
    grid, degree = solution.problem.domain.grid, _degree(solution)
    scene, count = Scene(grid), 24 if grid.dim == 2 else 8
    steps = np.maximum(np.rint(count * scene.sides), 2).astype(int)
    fractions = (np.indices(steps).reshape(grid.dim, -1).T + 0.5) / steps
    points = scene.lower + fractions * (scene.upper - scene.lower)
    numbers, cells, weights = locate(grid, points)
    numbers, first = np.unique(scene.gather(numbers), return_index=True)
    if degree == 1:
        flux = solution.linear_flux()[1].mean(axis=1)
        vectors = scene.gather(flux[cells])[first]
        surface = _surface(grid, scene, np.linalg.norm(flux, axis=1))
    else:
        flux = _polynomial_flux(solution, degree)
        found = np.einsum("kn,knd->kd", simplex.basis(degree, weights), flux[cells])
        vectors = scene.gather(found)[first]
        # In 3D only the outline is drawn.
        pieces, values = _fine_surface(grid, scene, flux, degree, degree if grid.dim == 2 else 1)
        surface = pieces, np.linalg.norm(values, axis=2)

    def draw(plotter: Any) -> None:
        sizes = np.linalg.norm(vectors, axis=1)
        directions = np.pad(scene.scale(vectors), ((0, 0), (0, 3 - grid.dim)))[sizes > 0]
        directions *= 0.75 / count / np.linalg.norm(directions, axis=1, keepdims=True)
        tails = (
            np.pad(scene.place(points[numbers]), ((0, 0), (0, 3 - grid.dim)))[sizes > 0]
            - directions / 2
        )
        # Singularities would take up the whole colour range.
        style = scene.colour_bar(
            "|flux|", np.append(sizes, 0), cmap="YlGnBu" if grid.dim == 2 else "viridis"
        )
        if grid.dim == 2:
            _draw_surface(plotter, surface, False, style)
            style = {"color": "orangered", "lighting": False}
        else:
            plotter.add_mesh(_creases(surface[0]), color="gray", line_width=2, lighting=False)
        if len(tails):
            plotter.add_mesh(
                arrows(
                    tails + np.array([0, 0, 0.02 * (grid.dim == 2)]), directions, sizes[sizes > 0]
                ),
                **style,
            )

    return scene.render(draw, path, show)
