"""PERMX from an Eclipse deck, with its edits."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.fields.numbers import to_numbers
from fvfenicsx.formats.text import read_unmarked

_FLAGS = re.MULTILINE | re.IGNORECASE
_ARRAY = re.compile(r"^[ \t]*['\"]?(PERM[XYZ]|INCLUDE)['\"]?\s", _FLAGS)
_SLASH = re.compile(r"(^|[\s\d.'*])/[ \t]*($|--)|[\d.][ \t]+/[ \t]", _FLAGS)
_KEYWORD = re.compile(r"^[ \t]*([A-Z][\w+-]{0,7})(?=[ \t]*$|[ \t]+[-+.\d'])", _FLAGS)
_WORD = re.compile(r"'[^'\n]*'|\"[^\"\n]*\"|/[^\n]*|[^\s/]+")
_COMMENT = re.compile(r"('[^'\n]*')|(?:--|#)[^\n]*")
_EDITS: dict[str, Callable[..., np.ndarray]] = {
    "EQUALS": lambda old, new: np.broadcast_to(new, old.shape),
    "MULTIPLY": np.multiply,
    "ADD": np.add,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# For those that are not applied, the position of the target in a record.
_REFUSED = {"COPYREG": 1} | dict.fromkeys(
    ["OPERATE", "OPERATER", "MULTIREG", "ADDREG", "EQUALREG", "COPYBOX"], 0
)
_ONE_RECORD = {"BOX", "DIMENS", "SPECGRID", "INCLUDE", "IMPORT", "RPTGRID", "RPTINIT"}
_ARRAYS = re.compile(r"PERM[XYZIJK]|PORO|NTG|ACTNUM|MULT[XYZ]-?")
_LONGEST_RECORD = 12


@dataclass(frozen=True)
class _Statement:
    keyword: str
    words: list[str]


def is_deck(text: str) -> bool:
    text = _COMMENT.sub(r"\1", text)
    return bool(_ARRAY.search(text) and _SLASH.search(text))


def read_deck(path: Path, shape: tuple[int, ...], name: str, notices: list[str]) -> np.ndarray:
    """The array of that name, flat, after every edit that leads to it."""
    statements = list(_statements(path, {path.resolve()}))
    needed = {name}
    for statement in reversed(statements):
        if (
            statement.keyword == "COPY"
            and len(names := _names(statement)) > 1
            and names[1] in needed
        ):
            needed.add(names[0])
    deck = _Deck(shape, needed)
    for statement in statements:
        deck.apply(statement)
    if name not in deck.arrays:
        raise InputError(f"it is an Eclipse deck that does not set {name}")
    values = deck.arrays[name]
    if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
        found = "not set" if np.isnan(values[bad[0]]) else f'"{values[bad[0]]:g}"'
        raise InputError(f"entry {bad[0] + 1} of {name} is {found}; it must be a positive number")
    others = {s.keyword for s in statements if re.fullmatch(r"ACTNUM|NTG|MULT[XYZ]-?", s.keyword)}
    if others:
        notices.append(f"the flow also depends on {', '.join(sorted(others))}, which was left out")
    return values


def _statements(path: Path, seen: set[Path]) -> Iterator[_Statement]:
    """One for each record. Keywords that cannot change a permeability are passed over."""
    text = read_unmarked(path, "replace").decode(errors="replace")
    text, position = _COMMENT.sub(r"\1", "\n".join(text.splitlines())), 0
    while found := _KEYWORD.search(text, position):
        keyword, position = found[1].upper(), found.end()
        if keyword == "END":
            return
        if keyword == "SKIP":
            end = re.compile(r"^[ \t]*ENDSKIP|\Z", _FLAGS).search(text, position)
            position = end.end() if end else len(text)
        elif keyword in ("ENDBOX", "CARFIN"):
            yield _Statement(keyword, [])
        elif keyword in _EDITS or keyword in _REFUSED or keyword == "COPY":
            while _WORD.search(text, position):
                words, position = _record(text, position, keyword)
                if not words:
                    break
                yield _Statement(keyword, words)
        elif keyword in _ONE_RECORD or _ARRAYS.fullmatch(keyword):
            words, position = _record(text, position, keyword)
            if keyword == "INCLUDE":
                yield from _included(path, words, seen)
            else:
                yield _Statement(keyword, words)


def _record(text: str, position: int, keyword: str) -> tuple[list[str], int]:
    words: list[str] = []
    for word in _WORD.finditer(text, position):
        if word[0].startswith("/"):
            return words, word.end()
        words.append(word[0].strip("'\",").strip())
    raise InputError(f'it is truncated: {keyword} has no closing "/"')


def _included(path: Path, words: list[str], seen: set[Path]) -> Iterator[_Statement]:
    other = path.parent / "".join(words[:1]).replace("\\", "/")
    if not other.is_file():
        raise InputError(f"it includes {other}, which does not exist")
    if other.resolve() in seen:
        raise InputError(f"it includes {other} more than once")
    seen.add(other.resolve())
    yield from _statements(other, seen)


def _names(statement: _Statement) -> list[str]:
    return [word.upper() for word in statement.words[:2]]


def _runs(words: list[str]) -> tuple[list[int], list[str]]:
    """Of `3*1.5`, the count and the value. A value that is left out is empty."""
    parts = [re.fullmatch(r"(\d{1,18})\*(.*)", word) for word in words]
    counts = [int(run[1]) if run else 1 for run in parts]
    return counts, [run[2] if run else word for run, word in zip(parts, words)]


def _items(words: list[str]) -> list[str]:
    return [word for count, word in zip(*_runs(words)) for _ in range(min(count, _LONGEST_RECORD))]


class _Deck:
    """The `needed` arrays of a grid of some shape, as the statements so far have left them."""

    def __init__(self, shape: tuple[int, ...], needed: set[str]) -> None:
        self._shape, self._needed, self._count = shape, needed, math.prod(shape)
        self.arrays: dict[str, np.ndarray] = {}
        # (nz, ny, nx), once it is known whether the rows of a plane are along y or z.
        self._sizes = shape if len(shape) == 3 else None
        self._box: list[int | None] = [None] * 6
        self._last = "", self._box  # a record's box is the default for the next one

    def apply(self, statement: _Statement) -> None:
        keyword, words, names = statement.keyword, statement.words, _names(statement)
        last, self._last = self._last, (keyword, self._box)
        if keyword in ("DIMENS", "SPECGRID"):
            self._set_sizes(keyword, words)
        elif keyword in ("BOX", "ENDBOX"):
            self._box = self._limits(words, [None] * 6)
        elif keyword in ("IMPORT", "CARFIN"):
            raise InputError(f"it has {keyword}, which is not applied; export the final array")
        elif keyword in _REFUSED:
            if self._needed & set(names[_REFUSED[keyword] :][:1]):
                raise InputError(
                    f"it edits {names[_REFUSED[keyword]]} by {keyword}, which is not applied; "
                    "export the final array"
                )
        elif keyword in self._needed:
            self._fill(keyword, words)
        elif keyword in _EDITS or keyword == "COPY":
            if len(words) < 2:
                raise InputError(f'the record "{" ".join(words)}" of {keyword} is too short')
            box = self._limits(words[2:], last[1] if last[0] == keyword else self._box)
            self._last = keyword, box
            if names[keyword == "COPY"] in self._needed:
                self._edit(keyword, names, self._cells(box))

    def _set_sizes(self, keyword: str, words: list[str]) -> None:
        sizes = tuple(self._limits(words, [1] * 3)[::-1])
        if [n for n in sizes if n != 1] != [n for n in self._shape if n != 1]:
            raise InputError(
                f"its {keyword} has (nz, ny, nx) = {sizes}, but the shape is {self._shape}"
            )
        self._sizes = sizes  # type: ignore[assignment]

    def _limits(self, words: list[str], defaults: list[int | None]) -> list[int | None]:
        items = (_items(words) + [""] * len(defaults))[: len(defaults)]
        if not all(re.fullmatch(r"\d{0,18}", item, re.ASCII) for item in items):
            raise InputError(f'"{" ".join(words):.60}" must be whole numbers')
        return [int(item) if item else default for item, default in zip(items, defaults)]

    def _cells(self, box: list[int | None]) -> np.ndarray:
        if self._sizes is None and max((box[3] or 0), (box[5] or 0)) > 1:
            rows, columns = self._shape
            self._sizes = (rows, 1, columns) if (box[5] or 0) > 1 else (1, rows, columns)
        sizes = self._sizes or (1, *self._shape)
        if self._sizes is None and box[3] is None and box[5] == 1 and sizes[1] > 1:
            raise InputError("a box takes layer 1, and no DIMENS says if the rows are layers")
        ranges = []
        for size, low, high in zip(sizes, box[4::-2], box[5::-2]):
            low, high = 1 if low is None else low, size if high is None else high
            if not 1 <= low <= high <= size:
                raise InputError(f"a box reaches from {low} to {high}, on an axis of {size} cells")
            ranges.append(np.arange(low - 1, high))
        return np.ravel_multi_index(np.ix_(*ranges), sizes).ravel()

    def _array(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            self.arrays[name] = np.full(self._count, np.nan)
        return self.arrays[name]

    def _fill(self, name: str, words: list[str]) -> None:
        (counts, given), boxed = _runs(words), any(self._box)
        cells = self._cells(self._box) if boxed else slice(None)
        if sum(counts) != (room := len(cells) if boxed else self._count):  # type: ignore[arg-type]
            where = "its BOX" if boxed else f"the shape {self._shape}"
            raise InputError(f"{name} holds {sum(counts)} numbers, but {where} needs {room}")
        values = to_numbers(given)
        for k in np.flatnonzero(np.isnan(values)):
            if given[k]:
                entry = sum(counts[:k]) + 1
                raise InputError(f'entry {entry} of {name} is "{given[k]:.40}", which is no number')
        values, array = np.repeat(values, counts), self._array(name)
        array[cells] = np.where(np.isnan(values), array[cells], values)

    def _edit(self, keyword: str, names: list[str], cells: np.ndarray) -> None:
        if keyword == "COPY":
            if names[0] not in self.arrays:
                raise InputError(f"it copies {names[0]} to {names[1]}, before {names[0]} is set")
            self._array(names[1])[cells] = self.arrays[names[0]][cells]
            return
        if np.isnan(value := to_numbers(names[1:])[0]):
            raise InputError(f'{keyword} has "{names[1]:.40}" for {names[0]}, which is no number')
        if keyword != "EQUALS" and names[0] not in self.arrays:
            raise InputError(f"it edits {names[0]} by {keyword}, before {names[0]} is set")
        array = self._array(names[0])
        with np.errstate(over="ignore", invalid="ignore"):
            array[cells] = _EDITS[keyword](array[cells], value)
