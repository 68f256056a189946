"""What a picture has put on Matplotlib axes."""

import numpy as np
from matplotlib.figure import Figure

from helpers import COMM


def drawn(plot, subject, read, **options):
    """`read(axes)` of a picture on new axes, on every rank."""
    axes = Figure().subplots()
    figure = plot(subject, ax=axes, **options)
    assert figure is (axes.figure if COMM.rank == 0 else None)
    return COMM.bcast(read(axes) if COMM.rank == 0 else None)


def segments(axes, role):
    """(n, 2, 2) Those of the lines with a role."""
    rows = [line.get_xydata() for line in axes.lines if line.get_gid() == role]
    return np.concatenate([np.zeros((0, 2)), *rows]).reshape(-1, 3, 2)[:, :2]


def pixels(axes):
    """The x, y and value of each pixel."""
    image = axes.images[0]
    left, right, bottom, top = image.get_extent()
    rows, columns = ((np.arange(n) + 0.5) / n for n in image.get_array().shape)
    x, y = np.meshgrid(left + columns * (right - left), bottom + rows * (top - bottom))
    return x, y, image.get_array().filled(np.nan)


def texts(axes):
    """All that its figure says."""
    from matplotlib.text import Text

    return [text.get_text() for text in axes.figure.findobj(Text)]
