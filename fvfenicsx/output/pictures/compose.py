"""The steps that every picture takes: its frames, what lies over them, their scale, the drawing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.evolution.request import SAME_TIME
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.output.drawing.picture import Lines, Picture
from fvfenicsx.output.drawing.render import render, suffix
from fvfenicsx.output.files import FilePath, Subject, unpack
from fvfenicsx.output.pictures.contours import add_contours
from fvfenicsx.output.pictures.flow.net import add_flow_net
from fvfenicsx.output.pictures.flow.streamlines import add_streamlines
from fvfenicsx.output.pictures.marks import add_marks
from fvfenicsx.output.pictures.options import Options
from fvfenicsx.output.pictures.scales import colours_of, levels_of
from fvfenicsx.output.pictures.view import View, frame_of
from fvfenicsx.parallel import together
from fvfenicsx.schemes.solution import Solution

type Stage = tuple[Grid, Equation | None, Solution | None]  # what one frame is drawn from
type Painter = Callable[[View, Any], Picture]  # gets the stage's solution

_SEE_THROUGH = 0.25  # the opacity of a 3D surface with streamlines behind it


def stages_of(subject: Subject, path: FilePath | None) -> list[Stage]:
    """The last solution; or for a GIF of a run, those at its `times` too."""
    solutions = [last := unpack(subject)[0]]
    if isinstance(subject, Evolution) and suffix(path) == ".gif":
        if not subject.solutions:
            raise InputError(
                "an animation shows the solutions that a run kept, and this one kept none; ask for "
                "them with evolve(..., times=np.linspace(0, until, 25))"
            )
        end = subject.steps[-1] * (1 - SAME_TIME)
        solutions = [s for s, time in zip(subject.solutions, subject.times) if time < end] + [last]
    return [(s.problem.domain.grid, s.problem.equation, s) for s in solutions]


def compose(
    stages: list[Stage],
    paint: Painter,
    path: FilePath | None,
    options: Options,
    *,
    mesh: bool,
    show: bool,
) -> Any:
    """Make the picture that `paint` colours, and draw it."""
    comm, pictures, views = stages[0][0].comm, [], []
    if suffix(path) == ".gif" and comm.bcast("ax" in options):
        raise InputError("a GIF is drawn on figures of its own; leave out ax")
    for grid, equation, solution in stages:
        frame = frame_of(grid, options, equation is not None and equation.axisymmetric)
        views.append(view := View(grid, frame))
        pictures.append(picture := paint(view, solution))
        picture.title = None if "title" not in options else str(options["title"])
        if solution is not None and solution.time is not None:
            picture.notes.append(f"t = {solution.time:.6g}")
        if mesh:
            picture.lines.append(Lines(view.mesh(), "mesh", width=0.3, opacity=0.45))
        if frame.flat or picture.arrows or options.get("streamlines"):
            outline = view.outline(*np.nonzero(grid.neighbours < 0))
            picture.lines.append(Lines(outline, "outline", "black" if frame.flat else "gray"))
        if options.get("marks") and equation is not None:
            add_marks(picture, view, equation)
    levels: list[float] = []
    with together(comm):
        if comm.rank == 0:
            colours = colours_of(pictures, options)
            if wanted := options.get("contours", bool(options.get("flow_net"))):
                levels = levels_of(pictures, colours, wanted)
            for picture in pictures:
                picture.colours = colours
                add_contours(picture, levels)
    levels = comm.bcast(levels)
    for picture, view, (*_, solution) in zip(pictures, views, stages):
        _add_flow(picture, view, solution, options, levels)
    return render(comm, pictures, path, options.get("ax"), show)


def _add_flow(
    picture: Picture, view: View, solution: Solution | None, options: Options, levels: list[float]
) -> None:
    lines, tubes = options.get("streamlines", 0), options.get("flow_net", 0)
    if not (lines or tubes):
        return
    if solution is None:
        raise InputError("streamlines and a flow net need a solution; give that as the subject")
    if tubes:
        add_flow_net(picture, view, solution, tubes, levels)
    else:
        add_streamlines(picture, view, solution, lines)
        picture.opacity = 1 if view.frame.flat else _SEE_THROUGH
