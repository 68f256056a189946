"""What all Matplotlib plots share. Matplotlib loads slowly, so it is imported on first use."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fvfenicsx.output.files import FilePath, replacing
from fvfenicsx.parallel import together


def chart(comm: MPI.Comm, draw: Callable[[Any], object], path: FilePath | None, show: bool) -> Any:
    """Call `draw(axes)` on rank 0, and save or show the `Figure`. The others return `None`."""
    figure = None
    with together(comm):
        if comm.rank == 0:
            from matplotlib import pyplot
            from matplotlib.figure import Figure

            figure = (pyplot.figure if show else Figure)(figsize=(5.5, 4), layout="constrained")
            draw(figure.subplots())
            if path is not None:
                with replacing(Path(path)) as draft:
                    figure.savefig(draft, dpi=200)
            if show:
                pyplot.show()
    return figure
