"""Pictures of solutions, estimates and models.

Each call is collective, and takes the keywords of `Options`. It saves an image if given a `path`,
and opens a window if `show`. Of a run in time it draws the last solution, or for a GIF all that
were kept. Rank 0 gets a `pyvista.Plotter`; but the Matplotlib `Figure` with `ax`, for a PDF, SVG or
GIF, or if a flat picture finds no EGL. The other ranks get `None`.
"""

from typing import Any, Unpack

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import locate
from fvfenicsx.model.problem import Problem
from fvfenicsx.output.drawing.picture import Arrows, Colours, Lines, Picture
from fvfenicsx.output.files import FilePath, Subject, estimate_of
from fvfenicsx.output.pictures import coefficients, fields
from fvfenicsx.output.pictures.compose import Stage, compose, stages_of
from fvfenicsx.output.pictures.dual_cells import dual_pieces
from fvfenicsx.output.pictures.options import Options, checked
from fvfenicsx.output.pictures.view import Pieces, View
from fvfenicsx.parallel import global_max
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.solution import Solution

_FLAT_ARROWS, _SOLID_ARROWS = 24, 8  # along the longest side
_LEAST_INDICATOR = 1e-3  # of the largest
_LINES = ("contours", "streamlines", "flow_net")


def _painted(view: View, pieces: Pieces, values: np.ndarray, colours: Colours) -> Picture:
    return Picture(view.frame, view.gather(pieces.points), view.gather(values), colours=colours)


def plot_solution(
    subject: Subject,
    path: FilePath | None = None,
    *,
    mesh: bool = False,
    label: str = "u",
    show: bool = False,
    **options: Unpack[Options],
) -> Any:
    """The solution; in 3D, on the boundary. With `mesh`, the cells' edges too."""

    def paint(view: View, solution: Solution) -> Picture:
        pieces, values, continuous = fields.solution_values(solution, view.pieces(), view.frame)
        picture = _painted(view, pieces, values, Colours(str(label)))
        picture.typical = view.gather(values[fields.off_the_tips(solution, pieces, view.frame)])
        picture.continuous = None if continuous is None else view.gather(continuous)
        return picture

    return compose(stages_of(subject, path), paint, path, checked(options), mesh=mesh, show=show)


def plot_slice(
    subject: Subject,
    path: FilePath | None = None,
    *,
    normal: str = "z",
    at: float | None = None,
    mesh: bool = False,
    label: str = "u",
    show: bool = False,
    **options: Any,
) -> Any:
    """A 3D solution on the plane where the coordinate `normal` equals `at`; by default, midway."""
    options |= {"normal": str(normal), "at": at}
    return plot_solution(subject, path, mesh=mesh, label=label, show=show, **options)


def plot_model(
    subject: Domain | Problem | Subject,
    path: FilePath | None = None,
    *,
    field: Any = "regions",
    component: str | None = None,
    mesh: bool = False,
    label: str | None = None,
    show: bool = False,
    **options: Unpack[Options],
) -> Any:
    """The regions or a coefficient, with the wells and conditions marked.

    Args:
        field: "regions"; an argument of `Problem` by its name, such as "diffusion"; or a
            coefficient in any form that a `Problem` takes.
        component: Such as "x" of a vector or "zz" of a tensor. By default a vector is shown by
            its length, and a tensor by the geometric mean of its principal values.
    """
    stages: list[Stage]
    if isinstance(subject, Domain):
        stages = [(subject.grid, None, None)]
    elif isinstance(subject, Problem):
        stages = [(subject.domain.grid, subject.equation, None)]
    else:
        wanted = "a Domain, a Problem, a Solution, a Result or an Evolution"
        if not isinstance(subject, Result | Evolution):
            check_type("the first argument", subject, Solution, wanted)
        stages = stages_of(subject, path)
    named = field if isinstance(field, str) else "field"

    def paint(view: View, solution: Solution | None) -> Picture:
        model: Any = solution.solved if solution else subject
        domain, equation = getattr(model, "domain", model), getattr(model, "equation", None)
        if named == "regions":
            (numbers, names), pieces = coefficients.regions(domain), view.pieces()
            return _painted(
                view, pieces, 1.0 * numbers[pieces.cells], Colours(cmap=None, classes=names)
            )
        data = coefficients.expression_of(field, domain, equation, solution.u if solution else None)
        scalar, usual = coefficients.reduction(data.ufl_shape, component, named)
        pieces, values = fields.expression_values(data, scalar, view.pieces(), view.frame)
        return _painted(view, pieces, values, Colours(usual if label is None else str(label)))

    given = checked({"marks": True, **options}, ("contours", "log", "clim") * (named == "regions"))
    return compose(stages, paint, path, given, mesh=mesh, show=show)


def plot_indicators(
    subject: Result | Evolution | Estimate,
    path: FilePath | None = None,
    *,
    show: bool = False,
    **options: Unpack[Options],
) -> Any:
    """The mesh, coloured by the decimal logarithm of its indicators; in 3D, on the boundary."""
    estimate = estimate_of(subject) if isinstance(subject, Result | Evolution) else subject
    check_type("the first argument", estimate, Estimate, "a Result, an Evolution or an Estimate")
    grid = Grid(estimate.indicators.function_space.mesh)
    sizes = np.abs(grid.read(estimate.indicators)[:, 0])
    sizes = np.log10(np.maximum(sizes, _LEAST_INDICATOR * global_max(grid.comm, sizes) or 1))
    equation = None if isinstance(subject, Estimate) else subject.solution.problem.equation

    def paint(view: View, _: None) -> Picture:
        pieces = view.pieces()
        return _painted(
            view, pieces, sizes[pieces.cells], Colours("log10 indicator", cmap="YlOrRd")
        )

    given = checked(options, (*_LINES, "log", *["marks"] * (equation is None)))
    return compose([(grid, equation, None)], paint, path, given, mesh=True, show=show)


def plot_dual_cells(
    subject: Subject,
    path: FilePath | None = None,
    *,
    label: str = "u",
    show: bool = False,
    **options: Unpack[Options],
) -> Any:
    """A vertex scheme's control volumes, in their vertices' colours; in 3D, on the boundary."""

    def paint(view: View, solution: Solution) -> Picture:
        if isinstance(solution, CellSolution):
            raise InputError(
                f"{solution.scheme!r} conserves on the mesh's own cells; it has no dual ones"
            )
        pieces, values, primal, dual = dual_pieces(view, solution)
        view.within(pieces)  # refuses a zoom that shows nothing
        triangles, kept = view.clipped(pieces.points)
        primal, dual = (view.gather(view.clipped(lines)[0]) for lines in (primal, dual))
        picture = Picture(view.frame, view.gather(triangles), view.gather(values[kept]))
        picture.colours = Colours(str(label))
        picture.lines += [Lines(primal, "mesh", "white", 0.4, 0.6), Lines(dual, "dual cells")]
        return picture

    given = checked(options, ("contours", "normal", "at"))
    return compose(stages_of(subject, path), paint, path, given, mesh=False, show=show)


def plot_flux(
    subject: Subject,
    path: FilePath | None = None,
    *,
    mesh: bool = False,
    label: str = "|flux|",
    show: bool = False,
    **options: Unpack[Options],
) -> Any:
    """The total flux: its size in colour, and its direction as evenly spaced arrows."""
    given = checked(options, ("contours",))

    def paint(view: View, solution: Solution) -> Picture:
        table, degree = fields.flux_table(solution)
        if degree == 1:
            table, degree = table.mean(axis=1, keepdims=True), 0
        pieces, flat = view.pieces(), view.frame.flat
        if flat:
            pieces = fields.for_degree(pieces, degree)
        else:
            pieces = Pieces(view.grid, pieces.cells[:0], pieces.weights[:0])
        sizes = np.linalg.norm(fields.polynomial_values(table, degree, pieces), axis=2)
        colours = Colours(str(label), cmap="YlGnBu" if flat else "viridis")
        picture = _painted(view, pieces, sizes if degree else sizes[:, 0], colours)
        arrows = _arrows(view, table, degree)
        # Singularities would take up the whole colour range.
        picture.typical = np.append(np.linalg.norm(arrows.vectors, axis=1), 0)
        if not (flat and (given.get("streamlines") or given.get("flow_net"))):
            picture.arrows = arrows
        return picture

    return compose(
        stages_of(subject, path), paint, path, {**given, "contours": False}, mesh=mesh, show=show
    )


def _arrows(view: View, table: np.ndarray, degree: int) -> Arrows:
    frame = view.frame
    count = _FLAT_ARROWS if frame.flat else _SOLID_ARROWS
    steps = np.maximum(np.rint(count * frame.sides[frame.axes]), 2).astype(int)
    points = frame.points((np.indices(steps).reshape(len(steps), -1).T + 0.5) / steps)
    numbers, cells, weights = locate(view.grid, points)
    numbers, first = np.unique(view.gather(numbers), return_index=True)
    vectors = view.gather(np.einsum("kn,knd->kd", simplex.basis(degree, weights), table[cells]))
    moving = vectors[first].any(axis=1)
    return Arrows(points[numbers][moving], vectors[first][moving], 0.75 / count)
