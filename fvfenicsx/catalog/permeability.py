"""Permeability fields on rectangular grids, such as those of the tenth SPE comparative project."""

import os
import re
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError


def read_permeability(path: str | os.PathLike[str], shape: tuple[int, int]) -> np.ndarray:
    """A (rows, columns) field, with x varying fastest in the file.

    The file is an Eclipse deck with the keyword PERMX, a table of that shape, or a table with a
    line for each cell, of which the first column counts.
    """
    text = re.sub(r"(--|#).*", "", Path(path).read_text(encoding="utf-8-sig", errors="replace"))
    if deck := re.search(r"PERMX([^/]*)", text):
        text = re.sub(r"(\d+)\*(\S+)", lambda run: f"{run[2]} " * int(run[1]), deck[1])
    lines = [
        line.replace(",", " ").split()
        for line in text.splitlines()
        if re.match(r"\s*[-+.\d]", line)
    ]
    count = shape[0] * shape[1]
    words = (
        [line[0] for line in lines] if len(lines) == count else [w for line in lines for w in line]
    )
    if len(words) != count or ";" in text:
        raise InputError(
            f"{path} holds {len(words)} numbers, but the shape {tuple(shape)} needs {count}, with "
            "decimal points, and commas or spaces between them"
        )
    return np.array(words, float).reshape(shape)
