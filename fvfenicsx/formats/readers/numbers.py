"""The numbers in a file, taken so that no count is trusted before the data for it is seen."""

import re
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fvfenicsx.errors import InputError

_SPELLINGS = bytes.maketrans(b",dD", b" ee")  # commas between numbers, and Fortran's exponents
_LARGEST_WHOLE = 2**53  # beyond it, double precision skips whole numbers
_FIRST_WINDOW = 16  # records compared at the start of a run; the window then doubles
_DENSE = 4  # labels up to this many times their count get a table; sparser ones are searched
# The most that a compressed file can hold for each of its bytes; zlib's limit is 1032.
COMPRESSION = 1100


def parse(text: bytes, where: str, dtype: type = float) -> np.ndarray:
    """All the numbers in a text."""
    plain = text.translate(_SPELLINGS).strip()
    try:
        with warnings.catch_warnings(action="error"):  # older versions of NumPy only warn
            return np.fromstring(plain, dtype, sep=" ") if plain else np.zeros(0, dtype)
    except (ValueError, DeprecationWarning):
        number = rb"[+-]?\d++" if dtype is int else rb"[+-]?(\d++\.?\d*+|\.\d++)([eEdD][+-]?\d++)?"
        word = re.search(rb"(?<![^\s,])(?!%b(?![^\s,]))[^\s,]{1,30}" % number, text)
        raise InputError(
            f"{where} holds {decoded(word[0]) if word else 'text'!r} in place of a "
            f"{'whole ' if dtype is int else ''}number"
        ) from None


def decoded(text: bytes) -> str:
    """UTF-8, or else Windows-1252, as older programs for Windows write names."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """The values as integers, which they must be."""
    if values.dtype.kind == "f":
        wrong = ~(np.abs(values) < _LARGEST_WHOLE) | (values != np.rint(values))
        if wrong.any():
            raise InputError(f"{where} holds {values[wrong][0]:.17g} in place of a whole number")
    return values.astype(np.int64, copy=False)


def miscount(where: str, claimed: int, what: str, held: int | str) -> InputError:
    """The error for a count that the data does not bear out."""
    return InputError(
        f"{where} claims {claimed} {what}, but holds {held}; it is truncated, or the count is wrong"
    )


class Numbers:
    """A cursor in a section. `order` is "<" or ">" for binary data, and empty for text."""

    def __init__(self, data: bytes, where: str, order: str = "", dtype: type = float) -> None:
        self.where, self.order, self.position = where, order, 0
        self.values = np.frombuffer(data, np.uint8) if order else parse(data, where, dtype)

    def room(self, kind: str) -> int:
        """How many numbers of a NumPy type, such as "i4", are left."""
        return (len(self.values) - self.position) // (int(kind[1]) if self.order else 1)

    def rows(self, kind: str, count: int, width: int, what: str = "numbers") -> np.ndarray:
        """The next (count, width) numbers."""
        if not 0 <= count * width <= self.room(kind):
            raise miscount(self.where, count, what, f"at most {self.room(kind) // width}")
        start = self.position
        self.position += count * width * (int(kind[1]) if self.order else 1)
        found = self.values[start : self.position]
        found = (found.view(self.order + kind) if self.order else found).reshape(count, width)
        return found.astype(float, copy=False) if kind[0] == "f" else whole(found, self.where)

    def integers(self, kind: str, count: int) -> list[int]:
        """The next few numbers."""
        return self.rows(kind, count, 1).ravel().tolist()

    def counted(self, count_kind: str, kind: str = "i4") -> list[int]:
        """A list that starts with its length."""
        return self.integers(kind, self.count(count_kind, "numbers in a list"))

    def count(self, kind: str, what: str) -> int:
        """The next number, which counts things that follow it."""
        if not self.room(kind):
            raise InputError(f"{self.where} is truncated: it ends before its count of {what}")
        (count,) = self.integers(kind, 1)
        if not 0 <= count <= self.room("u1"):
            raise miscount(self.where, count, what, "fewer")
        return count

    def records(self, count: int, integers: int, reals: int, what: str) -> list[np.ndarray]:
        """Rows of 4-byte integers and then doubles, as two arrays."""
        if not self.order:
            table = self.rows("f8", count, integers + reals, what)
            return [whole(table[:, :integers], self.where), table[:, integers:]]
        table = self.rows("i4", count, integers + 2 * reals, what).astype(self.order + "i4")
        return [table[:, :integers], table[:, integers:].copy().view(self.order + "f8")]

    def finish(self) -> None:
        """Refuse data beyond what the counts announced."""
        rest = self.values[self.position :]
        if len(rest.tobytes().strip() if self.order else rest):
            raise InputError(f"{self.where} holds more than its counts claim")


def runs(
    values: np.ndarray, layout: Callable[[np.ndarray], tuple[int, list[int]]], where: str
) -> Iterator[np.ndarray]:
    """Records of varying length, as a table for each run of like ones.

    Given the values from a record's start, `layout` gives its length and the places that fix it.
    """
    while len(values):
        try:
            length, keys = layout(values)
        except IndexError:
            length = 0
        if not 0 < length <= len(values):
            raise InputError(f"{where} is truncated, or a count in it is wrong: a record is cut")
        table = values[: len(values) // length * length].reshape(-1, length)
        count, window = 1, _FIRST_WINDOW
        while count < len(table):
            unlike = (table[count : count + window, keys] != table[0, keys]).any(axis=1)
            if unlike.any():
                count += int(unlike.argmax())
                break
            count, window = count + len(unlike), 2 * window
        yield table[:count]
        values = values[count * length :]


class Labels:
    """Finds rows by the numbers that a file gives them, however large those are."""

    def __init__(self, labels: np.ndarray) -> None:
        self.sorted, self.first = np.unique(labels, return_index=True)
        self.table = None
        if len(labels) and self.sorted[0] >= 0 and self.sorted[-1] <= _DENSE * len(labels):
            self.table = np.full(self.sorted[-1] + 2, -1)
            self.table[self.sorted] = self.first

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """The first row with each label, or -1."""
        if self.table is not None:
            return self.table[np.clip(wanted, -1, len(self.table) - 1)]
        if not len(self.sorted):
            return np.full(wanted.shape, -1)
        places = np.searchsorted(self.sorted, wanted).clip(max=len(self.sorted) - 1)
        return np.where(self.sorted[places] == wanted, self.first[places], -1)

    def nodes(self, wanted: np.ndarray) -> np.ndarray:
        """The rows of the nodes of elements, all of which must exist."""
        rows = self.find(wanted)
        if (rows < 0).any():
            raise InputError(
                f"an element refers to a node that it does not hold, number {wanted[rows < 0][0]}"
            )
        return rows


def node_labels(labels: np.ndarray, points: np.ndarray) -> Labels:
    """The labels of nodes. One may be listed again, but only in the same place."""
    found = Labels(labels)
    if len(found.sorted) < len(labels):
        moved = (points[found.find(labels)] != points).any(axis=1)
        if moved.any():
            raise InputError(
                f"it gives node {labels[moved][0]} two positions; does it hold several meshes?"
            )
    return found
