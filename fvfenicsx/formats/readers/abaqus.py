"""Abaqus input files.

meshio is not used: it knows none of the elements for heat or pore pressure, keeps only the last
*NODE, misplaces sets, and passes over surfaces and instances.
"""

import re
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Contents
from fvfenicsx.formats.readers.abaqus_cards import LABELS, Card, checked_labels, read_cards
from fvfenicsx.formats.readers.abaqus_sets import Sets
from fvfenicsx.formats.readers.elements import block, with_sets
from fvfenicsx.formats.readers.numbers import Labels, node_labels, parse, whole

# The element types of each dimension hold their number of nodes, which gives the shape.
_TYPES = {
    r"[A-Z]*C3D(\d+)": {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge"}
    | {15: "wedge", 18: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    r"(?:CPS|CPEG?|[A-Z]*CG?AX|[A-Z]*C2D|[A-Z]*[MR]3D|D?S|STRI)(\d)": {3: "triangle", 4: "quad"}
    | {6: "triangle", 8: "quad", 9: "quad"},
    r"(?:T[23]D|DC1D|R2D|RAX)(\d)": {2: "line", 3: "line"},
}
_BEAMS = {"B21": "T2D2", "B23": "T2D2", "B31": "T3D2", "B33": "T3D2", "B22": "T2D3", "B32": "T3D3"}


def read_abaqus(data: bytes, path: Path) -> Contents:
    """The assembled mesh. Element sets, surfaces and node sets become named groups."""
    cards, placements = read_cards(data, path)
    starts = {name: k * LABELS for k, name in enumerate(placements)}
    listed = {k: _nodes(c) for k, c in enumerate(cards) if c.keyword == "NODE"}
    if not listed:
        raise InputError("it has no *NODE, so it is no Abaqus mesh")
    own = {k: labels + starts[cards[k].instance] for k, (labels, _) in listed.items()}
    points = np.concatenate(
        [_placed(x, placements[cards[k].instance]) for k, (_, x) in listed.items()]
    )
    nodes = node_labels(np.concatenate(list(own.values())), points)
    blocks, labels, unknown = [], [np.zeros(0, int)], set()
    for k, card in enumerate(cards):
        if card.keyword == "ELEMENT" and (found := _elements(card)):
            shape, table = found[0], found[1] + starts[card.instance]
            blocks.append(block(shape, nodes.nodes(table[:, 1:])))
            labels.append(own.setdefault(k, table[:, 0]))
        elif card.keyword == "ELEMENT":
            unknown.add(card.options.get("TYPE", "none"))
    notices = [f"elements of the types {', '.join(sorted(unknown))} were left out"] * any(unknown)
    if unknown and not blocks:
        raise InputError(f"its elements have the unknown types {', '.join(sorted(unknown))}")
    sets = Sets(starts, {"NSET": nodes, "ELSET": Labels(np.concatenate(labels))}, blocks)
    for k, card in enumerate(cards):
        sets.add(card, own.get(k), notices)
    return with_sets(Contents(points, blocks, notices=notices), *sets.named())


def _placed(x: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """Translate, then turn about the axis through two points by an angle in degrees."""
    if len(placement) not in (0, 2, 3, 10):
        raise InputError("an *INSTANCE needs a translation, and may then have an axis and angle")
    x = x + np.pad(placement[:3], (0, 3 - len(placement[:3])))
    if len(placement) < 10 or not placement[9]:
        return x
    origin, axis, angle = placement[3:6], placement[6:9] - placement[3:6], np.radians(placement[9])
    if not axis.any():
        raise InputError("an *INSTANCE is turned about an axis of no length")
    axis, arm = axis / np.linalg.norm(axis), x - origin
    along = np.outer(arm @ axis, axis)
    return origin + along + np.cos(angle) * (arm - along) + np.sin(angle) * np.cross(axis, arm)


def _nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Labels and points. A line may leave out its last coordinates, or add a normal."""
    values = parse(card.body, "*NODE")
    text = np.frombuffer(b"\n" + card.body + b"\n", np.uint8)
    blank = (text <= ord(" ")) | (text == ord(","))
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    starts = np.unique(np.searchsorted(words, np.flatnonzero(text == ord("\n"))))
    widths, starts = np.diff(starts)[:, None], starts[:-1, None]
    if len(words) != len(values) or (widths < 2).any() or re.search(rb",[ \t]*,", card.body):
        raise InputError("a line of *NODE lacks a coordinate; is it truncated?")
    columns = np.arange(4)
    table = np.where(columns < widths, values.take(starts + columns, mode="clip"), 0)
    return checked_labels(whole(table[:, 0], "*NODE"), "*NODE"), table[:, 1:]


def _elements(card: Card) -> tuple[str, np.ndarray] | None:
    """The shape, and a row of label and nodes for each element; nothing for an unknown type."""
    kind = card.options.get("TYPE", "").upper()
    for pattern, shapes in _TYPES.items():
        found = re.match(pattern, _BEAMS.get(kind[:3], kind))
        if found and (width := int(found[1])) in shapes:
            values = checked_labels(parse(card.body, "*ELEMENT", int), "*ELEMENT")
            if len(values) % (1 + width):
                raise InputError(f"an element of type {kind} lacks nodes; is it truncated?")
            table = values.reshape(-1, 1 + width)
            middle_last = shapes[width] == "line" and width == 3
            return shapes[width], table[:, [0, 1, 3, 2]] if middle_last else table
    return None
