"""Permeability fields on rectangular grids, such as those of the tenth SPE comparative project."""

import math
import operator
import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError, Notice
from fvfenicsx.formats.fields.columns import best_heading, by_cells, known_names
from fvfenicsx.formats.fields.eclipse import is_deck, read_deck
from fvfenicsx.formats.fields.numbers import positive, to_numbers
from fvfenicsx.formats.fields.tables import Table, read_table, split
from fvfenicsx.formats.text import read_unmarked


def read_permeability(
    path: str | os.PathLike[str], shape: tuple[int, ...], *, column: str | int | None = None
) -> np.ndarray:
    """A field indexed `[y, x]` or `[z, y, x]`, from an Eclipse deck or a table.

    The table has that shape, or a line for each cell, or is a list with x varying fastest.

    Args:
        column: A heading, a position from 0, or an Eclipse keyword. By default it is the one that
            is named like kx or permeability, or else the first that is no index or coordinate.
    """
    shape, notices = _checked(shape), list[str]()
    try:
        text = read_unmarked(Path(path), "replace").decode(errors="replace")
        if "\0" in text.rstrip("\0"):
            raise InputError("it is no text file; save it as CSV")
        if is_deck("\n".join(text.splitlines())):
            values = read_deck(Path(path), shape, str(column or "PERMX").upper(), notices)
        else:
            values = _from_table(read_table(text, math.prod(shape)), shape, column, notices)
    except (OSError, InputError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"cannot read the permeability {path}: {cause}") from None
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, stacklevel=2)
    return values.reshape(shape)


def _checked(shape: tuple[int, ...]) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape))
    except TypeError:
        sizes = ()
    if len(sizes) not in (2, 3) or min(sizes) < 1:
        raise InputError(f"shape is {shape!r}; it must be (ny, nx) or (nz, ny, nx), all positive")
    return sizes


def _from_table(
    table: Table, shape: tuple[int, ...], column: str | int | None, notices: list[str]
) -> np.ndarray:
    count, rows = math.prod(shape), table.rows
    states_size = sorted(rows[0]) in (sorted(map(str, shape)), [str(count)])
    if states_size and count in (len(rows) - 1, sum(map(len, rows[1:]))):
        table = replace(table, rows=(rows := rows[1:]))
    heading = best_heading(table) or []
    if len(rows) == count:
        return by_cells(table, shape, column, notices)
    if column is not None or known_names([name for name in heading if name]) > 1:
        raise InputError(f"it has {len(rows)} lines of cells, but the shape {shape} needs {count}")
    height, width = count // shape[-1], shape[-1]
    filled = {k for row in rows for k, word in enumerate(row) if word}
    rows = [[word for k, word in enumerate(row) if k in filled] for row in rows]
    rows = _without_labels(replace(table, rows=rows), height, width)
    if 1 < height != width and [len(row) for row in rows] == [height] * width:
        raise InputError(
            f"it has {width} rows of {height}, but the shape is {shape}; the table or the shape is "
            "transposed"
        )
    values = positive([word for row in rows for word in row], table.marks)
    if len(values) != count:
        raise InputError(
            f"it holds {len(values)} numbers in {len(rows)} lines, but the shape {shape} needs "
            f"{count}; first and last lines with text count as headings and footers"
        )
    return values


def _without_labels(table: Table, height: int, width: int) -> list[list[str]]:
    """A grid without the row and the column that label it, in the rising order of the labels."""
    rows, top = table.rows, split(table.above[-1], table.separator) if table.above else []
    if len(rows) == height + 1 and rows[0][0] in ("", "0"):
        top, rows = rows[0], rows[1:]
    if len(rows) != height or len({len(row) for row in rows}) > 1:
        return table.rows
    across, down = to_numbers(top[-width:], ".,"), to_numbers([row[0] for row in rows], ".,")
    labelled = len(across) == width and _is_monotone(across)
    if len(rows[0]) == width + 1:
        counted = down[0] in (0, 1) and (np.diff(down) == 1).all()
        if not (0 in table.text or counted or (labelled and _is_monotone(down))):
            return table.rows
        rows = [row[1:] for row in rows][:: -1 if down[0] > down[-1] else 1]
    if rows is not table.rows and labelled and across[0] > across[-1]:
        rows = [row[::-1] for row in rows]
    return rows if labelled or len(table.rows) == height else table.rows


def _is_monotone(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())
