"""Medit files, as text (.mesh) and binary (.meshb).

meshio is not used: it rounds version 1 to single precision, and fails on keywords that it does not
know, on values that follow on another line, and on elements of higher order.
"""

import re
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.formats.readers.elements import SHAPES, block
from fvfenicsx.formats.readers.numbers import Numbers, miscount

_SHAPES = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_LISTS = ("corners", "ridges", "required", "normal", "tangent")  # unused, and start with a count
_DIMENSION, _VERTICES, _END = 3, 4, 54
# The binary keywords of elements, with their shapes and numbers of nodes.
_CODES = {
    5: ("line", 2),
    6: ("triangle", 3),
    7: ("quad", 4),
    8: ("tetra", 4),
    9: ("wedge", 6),
    10: ("hexahedron", 8),
    24: ("triangle", 6),
    25: ("line", 3),
    27: ("quad", 9),
    30: ("tetra", 10),
    33: ("hexahedron", 27),
    49: ("pyramid", 5),
}


def read_medit(data: bytes, path: Path) -> Contents:
    """The mesh in a text file, with its references as tags."""
    if data.lstrip().startswith(b"MFEM"):
        raise InputError("it is in MFEM's format, not Medit's; save it as VTK")
    if b"#" in data or b'"' in data:
        data = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", data)
    _, *parts = re.split(rb"([A-Za-z][A-Za-z]\w*)(?<![Nn]a[Nn])(?<![Ii]nf)", data)
    dim, points, blocks, ended = 0, None, [], False
    for word, body in zip(parts[::2], parts[1::2]):
        keyword, where = word.decode().lower(), f"its section {word.decode()}"
        family = re.sub(r"[pq]\d$", "", keyword)
        if keyword == "dimension":
            (dim,) = Numbers(body, where).integers("i4", 1)
        elif keyword == "vertices":
            if points is not None:
                raise InputError("it has two Vertices sections; does it hold several meshes?")
            numbers = Numbers(body, where)
            count = numbers.count("i4", "vertices")
            points = numbers.rows("f8", count, _checked(dim) + 1, "vertices")[:, :dim]
            numbers.finish()
        elif family in _SHAPES:
            numbers, shape = Numbers(body, where, dtype=int), _SHAPES[family]
            count, width = numbers.count("i4", "elements"), SHAPES[shape][1] + 1
            if family != keyword and count:
                width = max(width, numbers.room("i4") // count)
            blocks.append(_block(shape, numbers.rows("i4", count, width, "elements")))
            numbers.finish()
        elif keyword.startswith(_LISTS) and body.strip():
            Numbers(body, where).count("i4", "items")
        elif ended := keyword == "end":
            break
    if points is None:
        raise InputError("it has no Vertices section, so it is truncated or no Medit file")
    notice = "it does not close with End, so it may be truncated"
    return Contents(points, blocks, notices=[] if ended else [notice])


def read_binary_medit(data: bytes, path: Path) -> Contents:
    """The mesh in a binary file. Each keyword gives the position of the next."""
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    numbers = Numbers(data, "it", order or "<")
    version = numbers.integers("i4", 2)[1] if order else 0
    if version not in range(1, 5):
        raise InputError("it does not start as a binary Medit file does")
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    dim, points, blocks = 0, None, []
    while numbers.room("i4") and (code := numbers.integers("i4", 1)[0]) != _END:
        (following,) = numbers.integers("i8" if version > 2 else "i4", 1)
        if code == _DIMENSION:
            (dim,) = numbers.integers("i4", 1)
        elif code == _VERTICES:
            count, size = numbers.count(integer, "vertices"), _checked(dim) * int(real[1])
            words = numbers.rows("i4", count, (size + int(integer[1])) // 4, "vertices")
            points = words[:, : size // 4].astype(f"{order}i4").view(f"{order}{real}").astype(float)
        elif code in _CODES:
            shape, width = _CODES[code]
            count = numbers.count(integer, "elements")
            blocks.append(_block(shape, numbers.rows(integer, count, width + 1, "elements")))
        if following > len(data):
            raise miscount("it", following, "bytes", len(data))
        if code in (_DIMENSION, _VERTICES, *_CODES):
            continue  # some writers give wrong positions, so they serve only to skip a section
        if following < numbers.position:
            raise InputError(f"its keyword {code} points backwards; is a count wrong?")
        numbers.position = following
    if points is None or code != _END:
        raise InputError("it is truncated: its vertices or its end are missing")
    return Contents(points, blocks)


def _checked(dim: int) -> int:
    if dim not in (2, 3):
        raise InputError("it needs a Dimension of 2 or 3 before its Vertices")
    return dim


def _block(shape: str, rows: np.ndarray) -> Block:
    return block(shape, rows[:, :-1] - 1, rows[:, -1])
