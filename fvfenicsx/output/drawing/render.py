"""Who draws a picture, and what the call returns."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from fvfenicsx.output.drawing import scene
from fvfenicsx.output.drawing.figures import Sheet, as_image, drawing
from fvfenicsx.output.drawing.flat import draw_flat
from fvfenicsx.output.drawing.picture import Picture
from fvfenicsx.output.drawing.solid import draw_solid
from fvfenicsx.output.files import FilePath, replacing

_VECTOR = (".pdf", ".svg", ".svgz", ".eps", ".ps")
_FILM_DOTS = 120  # to the inch
_FILM_SECONDS, _FRAME_SECONDS = 6.0, (0.05, 0.6)  # a film's length, if its frames then last so long


def suffix(path: FilePath | None) -> str:
    return "" if path is None else Path(path).suffix.lower()


def render(
    comm: MPI.Comm, pictures: list[Picture], path: FilePath | None, ax: Any, show: bool
) -> Any:
    """Draw on rank 0. A GIF has all of the pictures, and anything else the last.

    Returns:
        A `Plotter`; but the `Figure` for the user's axes, a vector file or a GIF, and where no
        `Plotter` could be rendered. `None` on the other ranks.
    """
    picture, film = pictures[-1], suffix(path) == ".gif"
    with drawing(comm, ax, show and (ax is not None or film or suffix(path) in _VECTOR)) as sheet:
        if comm.rank > 0:
            return None
        if path is not None and film:
            return _film(sheet, pictures, Path(path))
        flat_alone = picture.frame.flat and not scene.has_renderer()
        if ax is not None or suffix(path) in _VECTOR or flat_alone:
            sheet.publish(figure := _figure(sheet, picture), path)
            return figure
        plotter = scene.build(picture, show)
        if path is not None:  # a window cannot be read before it is open
            sheet.publish(_figure(sheet, picture, None if show else plotter), path)
        else:
            sheet.missing += scene.unwritable(picture)
        scene.inscribe(plotter, picture)
        if show:
            plotter.show(auto_close=False)
        return plotter


def _figure(sheet: Sheet, picture: Picture, plotter: Any = None) -> Any:
    axes = sheet.axes()
    if picture.frame.flat:
        draw_flat(axes, picture, sheet.own)
    elif plotter is not None:
        draw_solid(axes, picture, plotter, sheet.own)
    else:
        draw_solid(axes, picture, plotter := scene.build(picture, show=False), sheet.own)
        plotter.close()
    return sheet.finish(axes)


def _film(sheet: Sheet, pictures: list[Picture], path: Path) -> Any:
    """Save the frames, with their axes in one place. Returns the last one's figure."""
    from PIL import Image

    images, origins = [], []
    for picture in pictures:
        figure = _figure(sheet if picture is pictures[-1] else Sheet(None, False), picture)
        images.append(image := as_image(figure, _FILM_DOTS))
        box = figure.axes[0].get_position()
        origins.append((round(box.x0 * image.width), round((1 - box.y1) * image.height)))
    left, top = (max(offsets) for offsets in zip(*origins))
    shifts = [(left - x, top - y) for x, y in origins]
    size = [max(i.size[k] + shift[k] for i, shift in zip(images, shifts)) for k in (0, 1)]
    frames = [Image.new("RGB", (size[0], size[1]), "white") for _ in images]
    for frame, image, shift in zip(frames, images, shifts):
        frame.paste(image, shift)
    seconds = min(max(_FILM_SECONDS / len(frames), _FRAME_SECONDS[0]), _FRAME_SECONDS[1])
    with replacing(path) as draft:
        frames[0].save(
            draft, save_all=True, append_images=frames[1:], duration=1e3 * seconds, loop=0
        )
    sheet.publish(figure, None)
    return figure
