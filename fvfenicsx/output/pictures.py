"""PyVista pictures of solutions and estimates.

Each call is collective. It returns the `pyvista.Plotter` on rank 0, and `None` on the others.
It saves an image if given a `path`, and opens a window if `show`.
"""

from typing import Any

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.dual.voronoi import centres_of
from fvfenicsx.errors import InputError, check_choice, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import locate
from fvfenicsx.output.files import FilePath, cell_flux, unpack
from fvfenicsx.output.scene import Scene, arrows, simplices, visible
from fvfenicsx.parallel import global_any, global_max
from fvfenicsx.schemes.cell_solution import CellSolution
from fvfenicsx.schemes.solution import Solution


def _surface(grid: Grid, scene: Scene, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The visible triangles, with (cell,) or (cell, corner) values, gathered."""
    cells, corners = visible(grid)
    shown = values[cells] if values.ndim == 1 else values[cells[:, None], corners]
    points = scene.place(grid.x[grid.cells[cells[:, None], corners]])
    return scene.gather(points), scene.gather(shown)


def _draw_surface(plotter: Any, surface: Any, mesh: bool, options: dict[str, Any]) -> None:
    edges = {"show_edges": mesh, "edge_color": "black", "edge_opacity": 0.45, "line_width": 1}
    flat = surface[0].shape[2] == 2
    plotter.add_mesh(
        simplices(*surface), lighting=not flat, ambient=0.35, diffuse=0.7, **edges, **options
    )


def plot_solution(
    subject: Result | Solution,
    path: FilePath | None = None,
    *,
    mesh: bool = False,
    label: str = "u",
    show: bool = False,
) -> Any:
    """The solution; in 3D, on the boundary. With `mesh`, the cells' edges too."""
    solution, _ = unpack(subject)
    grid = solution.problem.domain.grid
    scene = Scene(grid)
    surface = _surface(grid, scene, grid.read(solution.u))
    return scene.render(
        lambda p: _draw_surface(p, surface, mesh, scene.colour_bar(label, surface[1])), path, show
    )


def plot_slice(
    subject: Result | Solution,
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
    points = scene.gather(scene.place(grid.x[grid.cells[cut]]))
    values = scene.gather(grid.read(solution.u)[cut, :4])
    outline = _surface(grid, scene, np.zeros(grid.count))[0]

    def draw(plotter: Any) -> None:
        origin = scene.place(np.where(np.arange(3) == axis, level, scene.lower))
        plane = simplices(points, values).slice(normal, origin=origin)
        style = scene.colour_bar(label, plane["values"])
        plotter.add_mesh(plane, lighting=False, show_edges=mesh, edge_opacity=0.3, **style)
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
    subject: Result | Estimate, path: FilePath | None = None, *, show: bool = False
) -> Any:
    """The mesh, coloured by the decimal logarithm of its indicators; in 3D, on the boundary."""
    estimate = subject.estimate if isinstance(subject, Result) else subject
    check_type("the first argument", estimate, Estimate, "a Result or an Estimate")
    grid = Grid(estimate.indicators.function_space.mesh)
    sizes = np.abs(grid.read(estimate.indicators)[:, 0])
    scene = Scene(grid)
    surface = _surface(
        grid, scene, np.log10(np.maximum(sizes, 1e-3 * global_max(grid.comm, sizes) or 1))
    )
    style = scene.colour_bar("log10 indicator", surface[1], cmap="YlOrRd")
    return scene.render(lambda plotter: _draw_surface(plotter, surface, True, style), path, show)


def plot_dual_cells(
    subject: Result | Solution,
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


def plot_flux(
    subject: Result | Solution, path: FilePath | None = None, *, show: bool = False
) -> Any:
    """The total flux: its size in colour, and its direction as evenly spaced arrows."""
    solution, _ = unpack(subject)
    grid, flux = solution.problem.domain.grid, cell_flux(solution)
    scene, count = Scene(grid), 24 if grid.dim == 2 else 8
    steps = np.maximum(np.rint(count * scene.sides), 2).astype(int)
    fractions = (np.indices(steps).reshape(grid.dim, -1).T + 0.5) / steps
    points = scene.lower + fractions * (scene.upper - scene.lower)
    numbers, cells, _ = locate(grid, points)
    numbers, first = np.unique(scene.gather(numbers), return_index=True)
    vectors = scene.gather(flux[cells])[first]
    surface = _surface(grid, scene, np.linalg.norm(flux, axis=1))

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
