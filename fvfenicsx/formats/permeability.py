"""Permeability fields on rectangular grids, such as those of the tenth SPE comparative project."""

import math
import os
import re
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.text import read_unmarked

_COMMA_NUMBER = re.compile(r"\d+(,[-+eE\d]+)?")


def read_permeability(path: str | os.PathLike[str], shape: tuple[int, int]) -> np.ndarray:
    """A (rows, columns) field, with x varying fastest in the file.

    The file is an Eclipse deck with the keyword PERMX, a table of that shape, or a table with a
    line for each cell. There the column headed kx or permx counts, or else the first.
    """
    try:
        text = read_unmarked(Path(path), "replace").decode(errors="replace")
    except OSError as error:
        raise InputError(f"cannot read the permeability {path}: {error.strerror}") from None
    text, count = re.sub(r"(--|#)[^\r\n]*", "", text), shape[0] * shape[1]
    if deck := re.search(r"^\s*PERMX\s([^/]*)/", text, re.MULTILINE):
        words = re.sub(r"(\d+)\*(\S+)", lambda run: f"{run[2]} " * int(run[1]), deck[1]).split()
    else:
        words = _table(text, count, path)
    values = [_positive(word, position, path) for position, word in enumerate(words, 1)]
    if len(values) != count:
        raise InputError(
            f"{path} holds {len(values)} numbers, but the shape {tuple(shape)} needs {count}; "
            "first lines that do not start with a number count as headings"
        )
    return np.array(values).reshape(shape)


def _table(text: str, count: int, path: object) -> list[str]:
    """The entries below the headings; of one column only, if there are `count` lines."""
    lines = [line.replace('"', "").strip() for line in text.splitlines() if line.strip(' \t,;"')]
    start = next((k for k, line in enumerate(lines) if re.match(r"[-+.]*\d", line)), len(lines))
    body = lines[start:]
    if any(";" in line for line in body):  # as spreadsheets with decimal commas save it
        lines = [line.replace(",", ".").replace(";", ",") for line in lines]
    elif len(body) == count and "," in "".join(body) and all(map(_COMMA_NUMBER.fullmatch, body)):
        raise InputError(f"{path} seems to have decimal commas; write decimal points")
    rows = [re.split(r"\s*,\s*" if "," in line else r"\s+", line.rstrip(",")) for line in lines]
    if len(body) != count:
        return [word for row in rows[start:] for word in row]
    for row, line in zip(rows[start:], body):
        if len(row) != len(rows[start]):
            raise InputError(f'in {path}, the lines "{body[0]}" and "{line}" differ in columns')
    headings = (enumerate(row) for row in rows[:start])
    column = next((k for row in headings for k, word in row if re.match("(?i)kx|permx", word)), 0)
    return [row[column] if column < len(row) else "" for row in rows[start:]]


def _positive(word: str, position: int, path: object) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f'entry {position} of {path} is "{word}"; it must be a positive number')
    return value
