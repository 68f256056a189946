"""Abaqus input files.

meshio is not used: it knows none of the elements for heat or pore pressure, keeps only the last
*NODE, misplaces sets, and passes over surfaces and instances.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.formats.readers.elements import block, rows_by_value, sides, subset, with_sets
from fvfenicsx.formats.readers.numbers import Labels, decoded, node_labels, parse, whole
from fvfenicsx.formats.text import read_unmarked

# The element types of each dimension hold their number of nodes, which gives the shape.
_TYPES = {
    r"[A-Z]*C3D(\d+)": {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge"}
    | {15: "wedge", 18: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    r"(?:CPS|CPEG?|[A-Z]*CG?AX|[A-Z]*C2D|[A-Z]*[MR]3D|D?S|STRI)(\d)": {3: "triangle", 4: "quad"}
    | {6: "triangle", 8: "quad", 9: "quad"},
    r"(?:T[23]D|DC1D|R2D|RAX)(\d)": {2: "line", 3: "line"},
}
_BEAMS = {"B21": "T2D2", "B23": "T2D2", "B31": "T3D2", "B33": "T3D2", "B22": "T2D3", "B32": "T3D3"}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_LABELS = 2**32  # each instance numbers its nodes and elements in a range this long


@dataclass(frozen=True)
class _Card:
    """A keyword with its options and data lines, and the instance that it belongs to."""

    keyword: str
    options: dict[str, str]
    body: bytes
    instance: str = ""

    def lines(self) -> list[list[str]]:
        """The words of each data line."""
        lines = [line.split(",") for line in decoded(self.body).splitlines()]
        words = [[word.strip().strip('"') for word in line if word.strip()] for line in lines]
        return [line for line in words if line]


def read_abaqus(data: bytes, path: Path) -> Contents:
    """The assembled mesh. Element sets, surfaces and node sets become named groups."""
    cards, placements = _assembled(list(_cards(_included(data, path, {path.resolve()}))))
    starts = {name: k * _LABELS for k, name in enumerate(placements)}
    listed = {card_index: _nodes(c) for card_index, c in enumerate(cards) if c.keyword == "NODE"}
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
    sets = _Sets(starts, {"NSET": nodes, "ELSET": Labels(np.concatenate(labels))}, blocks)
    for k, card in enumerate(cards):
        sets.add(card, own.get(k), notices)
    return with_sets(Contents(points, blocks, notices=notices), *sets.named())


def _included(data: bytes, path: Path, seen: set[Path]) -> bytes:
    """The text without comments, and with the files that it includes."""

    def contents(line: re.Match[bytes]) -> bytes:
        other = path.parent / decoded(line[2]).strip().strip('"').replace("\\", "/")
        if not other.is_file():
            raise InputError(f"its included file {other} does not exist")
        if other.resolve() in seen:
            raise InputError(f"it includes {other.name} within itself")
        head = b"" if line[1].strip().upper().startswith(b"*INCLUDE") else line[1] + line[3]
        return head + _included(read_unmarked(other), other, seen | {other.resolve()})

    data = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + data)
    with_input = rb"(\n[ \t]*\*(?:INCLUDE|NODE|ELEMENT)\b[^\n]*?), *INPUT *=([^,\n]*)([^\n]*)"
    return re.sub(with_input, contents, data, flags=re.I)


def _cards(text: bytes) -> Iterator[_Card]:
    # A keyword line that ends in a comma continues, if an option follows.
    _, *parts = re.split(rb"\n[ \t]*\*((?:[^\n]*,[ \t\r]*\n(?=[^\n*]*=))*+[^\n]*)", text)
    for line, body in zip(parts[::2], parts[1::2]):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decoded(line)) or [""]
        pairs = [word.partition("=") for word in words]
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        card = _Card("".join(keyword.upper().split()), options, body)
        local = card.keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        if card.keyword in _GENERATORS or local or (card.keyword == "SYSTEM" and body.strip()):
            raise InputError(
                f"it builds or moves its mesh with *{keyword.strip()}; write it with every node "
                "and element listed in global coordinates"
            )
        yield card


def _assembled(cards: list[_Card]) -> tuple[list[_Card], dict[str, np.ndarray]]:
    """Repeat each part's cards for its instances, and give the numbers that place each of those."""
    parts: dict[str, list[_Card]] = {}
    placements, assembled, instance = {"": np.zeros(0)}, list[_Card](), ""
    current = assembled
    for card in cards:
        name = card.options.get("NAME", "").upper()
        if card.keyword == "PART":
            current = parts[name] = []
        elif card.keyword == "INSTANCE":
            part, instance = card.options.get("PART", "").upper(), name
            if part not in parts:
                raise InputError(f'its instance "{name}" is of a part that it does not hold')
            placements[name] = parse(card.body, "*INSTANCE")
            assembled += [replace(member, instance=name) for member in parts[part]]
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current, instance = assembled, ""
        else:
            current.append(replace(card, instance=instance))
    if current is not assembled or instance:
        raise InputError("it is truncated: a part or an instance has no end")
    if len(placements) == 1:
        placements |= {name: np.zeros(0) for name in parts}
        assembled[:0] = [replace(card, instance=name) for name in parts for card in parts[name]]
    return assembled, placements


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


def _checked(labels: np.ndarray, where: str) -> np.ndarray:
    if labels.size and not 0 <= labels.min() <= labels.max() < _LABELS:
        raise InputError(f"{where} holds a label that is negative, or too large for Abaqus")
    return labels


def _nodes(card: _Card) -> tuple[np.ndarray, np.ndarray]:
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
    return _checked(whole(table[:, 0], "*NODE"), "*NODE"), table[:, 1:]


def _elements(card: _Card) -> tuple[str, np.ndarray] | None:
    """The shape, and a row of label and nodes for each element; nothing for an unknown type."""
    kind = card.options.get("TYPE", "").upper()
    for pattern, shapes in _TYPES.items():
        found = re.match(pattern, _BEAMS.get(kind[:3], kind))
        if found and (width := int(found[1])) in shapes:
            values = _checked(parse(card.body, "*ELEMENT", int), "*ELEMENT")
            if len(values) % (1 + width):
                raise InputError(f"an element of type {kind} lacks nodes; is it truncated?")
            table = values.reshape(-1, 1 + width)
            middle_last = shapes[width] == "line" and width == 3
            return shapes[width], table[:, [0, 1, 3, 2]] if middle_last else table
    return None


class _Sets:
    """Collects sets and surfaces. Names ignore case, and are shown as they were first spelled."""

    def __init__(self, starts: dict[str, int], labels: dict[str, Labels], blocks: list[Block]):
        self.starts, self.labels, self.blocks = starts, labels, blocks
        self.ends = np.cumsum([len(cells.nodes) for cells in blocks])
        self.rows: dict[tuple[str, str, str], np.ndarray] = {}  # by kind, instance and name
        self.shown: dict[str, str] = {}
        self.surfaces: dict[str, list[Block]] = defaultdict(list)

    def add(self, card: _Card, own: np.ndarray | None, notices: list[str]) -> None:
        """Take a card's set. `own` are the labels of the nodes or elements that the card lists."""
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
        scope = card.options.get("INSTANCE", card.instance).upper()
        if kind == "SURFACE":
            self._add_surface(card, notices)
        elif kind in self.labels and kind in card.options:
            if scope not in self.starts:
                raise InputError(f'a set refers to the instance "{scope}", which it does not hold')
            if kind != card.keyword:
                rows = self.labels[kind].find(np.zeros(0, int) if own is None else own)
            elif "GENERATE" in card.options:
                rows = self._generated(kind, scope, card)
            elif kind == "NSET" and "ELSET" in card.options:
                members = self._elements(self._members("ELSET", scope, [card.options["ELSET"]]))
                rows = np.concatenate([np.zeros(0, int), *(b.nodes.ravel() for b in members)])
            else:
                rows = self._members(kind, scope, [word for line in card.lines() for word in line])
            self._store(kind, card, card.options[kind], rows)

    def named(self) -> tuple[dict[str, list[Block]], dict[str, np.ndarray]]:
        """The sets of elements with the surfaces, and the sets of nodes."""
        elements, nodes = defaultdict(list), defaultdict(list)
        for (kind, _, name), rows in self.rows.items():
            if name in self.shown and kind == "ELSET":
                elements[self.shown[name]] += self._elements(rows)
            elif name in self.shown:
                nodes[self.shown[name]].append(rows)
        for name, blocks in self.surfaces.items():
            elements[self.shown[name]] += blocks
            nodes.pop(self.shown[name], None)
        return elements, {name: np.concatenate(rows) for name, rows in nodes.items()}

    def _store(self, kind: str, card: _Card, name: str, rows: np.ndarray) -> None:
        key = kind, card.instance, name.upper()
        self.rows[key] = np.union1d(self.rows.get(key, rows[:0]), rows[rows >= 0])
        if "INTERNAL" not in card.options:
            self.shown.setdefault(name.upper(), name)

    def _generated(self, kind: str, scope: str, card: _Card) -> np.ndarray:
        """The rows in ranges of labels, which may be far longer than the mesh."""
        labels, rows = self.labels[kind], [np.zeros(0, int)]
        for line in card.lines():
            given = _checked(parse(" ".join(line).encode(), f"*{kind}", int), f"*{kind}").tolist()
            if len(given) not in (2, 3) or 0 in given[2:]:
                raise InputError(f"*{kind}, GENERATE needs a first label, a last one and a step")
            first, last, step = given[0] + self.starts[scope], given[1] + self.starts[scope], 1
            within = slice(*np.searchsorted(labels.sorted, [first, last + 1]))
            step = given[2] if len(given) == 3 else step
            rows.append(labels.first[within][(labels.sorted[within] - first) % step == 0])
        return np.concatenate(rows)

    def _members(self, kind: str, scope: str, words: list[str]) -> np.ndarray:
        """The rows that labels and names of sets stand for. Either may start with an instance."""
        labels, rows = [], []
        for word in dict.fromkeys(words):
            instance, _, name = word.upper().partition(".")
            if not (name and instance in self.starts):
                instance, name = scope, word.upper()
            if re.fullmatch("[0-9]{1,10}", name):
                labels.append(self.starts[instance] + int(name))
            elif (kind, instance, name) in self.rows:
                rows.append(self.rows[kind, instance, name])
            else:
                raise InputError(f'it uses the set "{word}" before defining it')
        found = self.labels[kind].find(np.array(labels, int))
        return np.concatenate([found[found >= 0], *rows])

    def _elements(self, rows: np.ndarray) -> list[Block]:
        return [
            subset(self.blocks[k], rows[within] - self.ends[k] + len(self.blocks[k].nodes))
            for k, within in rows_by_value(np.searchsorted(self.ends, rows, "right")).items()
        ]

    def _add_surface(self, card: _Card, notices: list[str]) -> None:
        name, kind = card.options.get("NAME", ""), card.options.get("TYPE", "ELEMENT").upper()
        by_side = defaultdict(list)
        for word, *side in card.lines():
            by_side[side[0].upper() if side else ""].append(word)
        if kind == "NODE":
            words = [word for words in by_side.values() for word in words]
            self._store("NSET", card, name, self._members("NSET", card.instance, words))
            return
        if kind != "ELEMENT" or not all(re.fullmatch("S[1-6]|SPOS|SNEG", s) for s in by_side):
            notices.append(
                f'the surface "{name}" does not list sides of elements, and was left out'
            )
            return
        self.shown.setdefault(name.upper(), name)
        for side, words in by_side.items():
            for cells in self._elements(self._members("ELSET", card.instance, words)):
                found = sides(cells)[int(side[1]) - 1 :][:1] if side[1].isdigit() else [cells]
                if not found:
                    raise InputError(f'its surface "{name}" has the side {side} of a {cells.kind}')
                self.surfaces[name.upper()] += found
