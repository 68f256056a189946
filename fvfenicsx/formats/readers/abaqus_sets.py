"""The sets and surfaces of an Abaqus file."""

import re
from collections import defaultdict

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block
from fvfenicsx.formats.readers.abaqus_cards import Card, checked_labels
from fvfenicsx.formats.readers.elements import rows_by_value, sides, subset
from fvfenicsx.formats.readers.numbers import Labels, parse


class Sets:
    """Collects sets and surfaces. Names ignore case, and are shown as they were first spelled."""

    def __init__(self, starts: dict[str, int], labels: dict[str, Labels], blocks: list[Block]):
        self.starts, self.labels, self.blocks = starts, labels, blocks
        self.ends = np.cumsum([len(cells.nodes) for cells in blocks])
        self.rows: dict[tuple[str, str, str], np.ndarray] = {}  # by kind, instance and name
        self.shown: dict[str, str] = {}
        self.surfaces: dict[str, list[Block]] = defaultdict(list)

    def add(self, card: Card, own: np.ndarray | None, notices: list[str]) -> None:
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
        elements: dict[str, list[Block]] = defaultdict(list)
        nodes = defaultdict(list)
        for (kind, _, name), rows in self.rows.items():
            if name in self.shown and kind == "ELSET":
                elements[self.shown[name]] += self._elements(rows)
            elif name in self.shown:
                nodes[self.shown[name]].append(rows)
        for name, blocks in self.surfaces.items():
            elements[self.shown[name]] += blocks
            nodes.pop(self.shown[name], None)
        return elements, {name: np.concatenate(rows) for name, rows in nodes.items()}

    def _store(self, kind: str, card: Card, name: str, rows: np.ndarray) -> None:
        key = kind, card.instance, name.upper()
        self.rows[key] = np.union1d(self.rows.get(key, rows[:0]), rows[rows >= 0])
        if "INTERNAL" not in card.options:
            self.shown.setdefault(name.upper(), name)

    def _generated(self, kind: str, scope: str, card: Card) -> np.ndarray:
        """The rows in ranges of labels, which may be far longer than the mesh."""
        labels, rows = self.labels[kind], [np.zeros(0, int)]
        for line in card.lines():
            given = checked_labels(
                parse(" ".join(line).encode(), f"*{kind}", int), f"*{kind}"
            ).tolist()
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

    def _add_surface(self, card: Card, notices: list[str]) -> None:
        name, kind = card.options.get("NAME", ""), card.options.get("TYPE", "ELEMENT").upper()
        by_side = defaultdict(list)
        for word, *rest in card.lines():
            by_side[rest[0].upper() if rest else ""].append(word)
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
