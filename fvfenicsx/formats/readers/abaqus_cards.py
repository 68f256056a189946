"""The keywords of an Abaqus file, with its includes read and its parts placed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.readers.numbers import decoded, parse
from fvfenicsx.formats.text import read_unmarked

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
LABELS = 2**32  # each instance numbers its nodes and elements in a range this long


@dataclass(frozen=True)
class Card:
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


def read_cards(data: bytes, path: Path) -> tuple[list[Card], dict[str, np.ndarray]]:
    """The cards of the assembly, and for each instance the numbers that place it."""
    return _assembled(list(_cards(_included(data, path, {path.resolve()}))))


def checked_labels(labels: np.ndarray, where: str) -> np.ndarray:
    """The labels, which must fit in the range of one instance."""
    if labels.size and not 0 <= labels.min() <= labels.max() < LABELS:
        raise InputError(f"{where} holds a label that is negative, or too large for Abaqus")
    return labels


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


def _cards(text: bytes) -> Iterator[Card]:
    # A keyword line that ends in a comma continues, if an option follows.
    _, *parts = re.split(rb"\n[ \t]*\*((?:[^\n]*,[ \t\r]*\n(?=[^\n*]*=))*+[^\n]*)", text)
    for line, body in zip(parts[::2], parts[1::2]):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decoded(line)) or [""]
        pairs = [word.partition("=") for word in words]
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        card = Card("".join(keyword.upper().split()), options, body)
        local = card.keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        if card.keyword in _GENERATORS or local or (card.keyword == "SYSTEM" and body.strip()):
            raise InputError(
                f"it builds or moves its mesh with *{keyword.strip()}; write it with every node "
                "and element listed in global coordinates"
            )
        yield card


def _assembled(cards: list[Card]) -> tuple[list[Card], dict[str, np.ndarray]]:
    """Repeat each part's cards for its instances, and give the numbers that place each of those."""
    parts: dict[str, list[Card]] = {}
    placements, assembled, instance = {"": np.zeros(0)}, list[Card](), ""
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
