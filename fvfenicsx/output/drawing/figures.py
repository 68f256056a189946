"""Matplotlib figures in which every text is whole, and their files."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fvfenicsx.errors import InputError, Notice
from fvfenicsx.output.drawing.fonts import cover
from fvfenicsx.output.files import FilePath, replacing
from fvfenicsx.parallel import together

DOTS = 200  # to the inch
_MARGIN = 0.08  # inches


class Sheet:
    """Makes and finishes figures on rank 0, and keeps the characters that no font has."""

    def __init__(self, ax: Any, show: bool) -> None:
        self._ax, self._show, self.missing = ax, show, ""

    @property
    def own(self) -> bool:
        """Whether the figure is ours, not the user's."""
        return self._ax is None

    def axes(self, **options: Any) -> Any:
        """The user's, or those of a new figure. Without a `layout` they fill it."""
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure

        if not self.own:
            if not isinstance(self._ax, Axes):
                raise InputError(f"ax is {self._ax!r:.80}; it must be one Matplotlib Axes")
            return self._ax
        make: Any = Figure
        if self._show:
            from matplotlib.pyplot import figure as make
        if options:
            return make(**options).subplots()
        return make(layout="none").add_axes((0, 0, 1, 1))

    def finish(self, axes: Any) -> Any:
        """The figure, with the fonts that it needs; if it is ours, just as large as its content."""
        from matplotlib.text import Text

        figure = axes.figure.figure  # that of a subfigure too
        self.missing += cover(figure.findobj(Text))
        if self.own and figure.get_layout_engine() is None:
            box = figure.get_tightbbox().padded(_MARGIN)
            place = axes.get_position().transformed(figure.transFigure - figure.dpi_scale_trans)
            figure.set_size_inches(box.size)
            axes.set_position([*(place.p0 - box.p0) / box.size, *place.size / box.size])
        return figure

    def publish(self, figure: Any, path: FilePath | None) -> None:
        """Save the figure, and show it if that was asked for."""
        if path is not None:
            known = figure.canvas.get_supported_filetypes()
            if Path(path).suffix[1:].lower() not in {*known, "bmp"}:
                raise InputError(f'"{path}" must end in one of .{", .".join(sorted(known))}')
            with replacing(Path(path)) as draft:
                if draft.suffix.lower() == ".bmp":
                    as_image(figure, DOTS).save(draft)
                else:
                    figure.savefig(draft, dpi=DOTS, bbox_inches="tight", pad_inches=_MARGIN)
        if self._show:
            from matplotlib import pyplot

            pyplot.show()


def as_image(figure: Any, dots: int) -> Any:
    """A Pillow image."""
    import io

    from PIL import Image

    buffer = io.BytesIO()
    figure.savefig(buffer, format="tiff", dpi=dots)
    return Image.open(buffer).convert("RGB")


@contextmanager
def drawing(comm: MPI.Comm, ax: Any, show: bool) -> Iterator[Sheet]:
    """A block whose errors, and whose notice of missing characters, reach every rank."""
    sheet = Sheet(ax, show)
    with together(comm), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield sheet
    if missing := comm.bcast("".join(dict.fromkeys(sheet.missing))):
        warnings.warn(
            f"no font on this machine has the characters {missing!r:.60}, so they are drawn as "
            "boxes; for Chinese on Debian or Ubuntu, `apt-get install fonts-wqy-microhei`",
            Notice,
            stacklevel=5,
        )


def chart(
    comm: MPI.Comm, draw: Callable[[Any], object], path: FilePath | None, ax: Any, show: bool
) -> Any:
    """Call `draw(axes)` on rank 0, and save or show the `Figure`. The others return `None`."""
    figure = None
    with drawing(comm, ax, show) as sheet:
        if comm.rank == 0:
            axes = sheet.axes(figsize=(5.5, 4), layout="constrained")
            draw(axes)
            figure = sheet.finish(axes)
            sheet.publish(figure, path)
    return figure
