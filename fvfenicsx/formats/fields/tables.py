"""The rows of numbers in a text file, apart from its titles, headings and footers."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from fvfenicsx.errors import InputError
from fvfenicsx.formats.fields.numbers import is_number

_SEPARATORS = ";\t|, "  # by preference; a space stands for any run of white space
_COMMENT = re.compile(r"\s*\"?(#|--|%|!|//)+")
_REMARK = re.compile(r"(#|--).*")
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_COMMA_NUMBER = re.compile(r"\d+(,[-+eE\d]+)?")
_SPACED = re.compile(r"[1-9]\d{0,2}( \d{3})+([.,]\d*)?")
_NO_NAME = re.compile(r"[-+]?(nan|inf\w*|n/?a|null|\.?\d.*)", re.IGNORECASE)
_SAMPLE = 200  # lines that decide the separator and the columns of text


@dataclass(frozen=True)
class Table:
    """Rows of words.

    Attributes:
        above: The lines before the rows.
        text: The columns that hold labels.
        marks: The decimal marks to assume.
    """

    rows: list[list[str]]
    above: list[str]
    separator: str
    text: set[int]
    marks: str

    def headings(self) -> list[list[str]]:
        """Each reading of a line above that has a name for every column, the nearest first."""
        width, found = len(self.rows[0]), []
        for line in self.above[::-1]:
            for part in dict.fromkeys([line, line.rpartition(":")[2]]):
                for separator in dict.fromkeys(self.separator + _SEPARATORS):
                    words = split(_UNIT.sub(" ", part) if separator == " " else part, separator)
                    # R gives the column of row names no heading.
                    lacking = width - len(words)
                    if lacking == 0 or (lacking == 1 and width > 2 and _counts(self.rows)):
                        found.append([""] * lacking + words)
        return found


def without_unit(heading: str) -> str:
    return _UNIT.sub(" ", heading)


def _counts(rows: list[list[str]]) -> bool:
    return all(row[0] == str(k) for k, row in enumerate(rows, 1))


def split(line: str, separator: str) -> list[str]:
    """Without quotes, and without empty words at the end."""
    if separator == " ":
        line = " ".join(re.split(r"[ \t]+", line.strip()))
    words = line.split(separator)
    if '"' in line:
        try:
            words = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f'the line "{line:.40}" is no row of a table: {error}') from None
    words = [word.strip(' \t"\u00a0') for word in words]
    if separator == ";":
        words = [word.replace(" ", "") if _SPACED.fullmatch(word) else word for word in words]
    while words and not words[-1]:
        words.pop()
    return words


def read_table(text: str, count: int) -> Table:
    """For a file that should hold a value for each of `count` cells."""
    lines = _from_gslib([line for line in text.splitlines() if line.strip(' \t,;|"\x1a\u00a0')])
    bare = ["" if _COMMENT.match(line) else _REMARK.sub("", line) for line in lines]
    sample = [line for line in bare if re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :][:_SAMPLE]
    separator = _separator(sample)
    if separator == "," and _has_decimal_commas(lines, count):
        separator = ";"
    labels = _columns_of_text([split(line, separator) for line in sample])
    rows = [split(line, separator) for line in bare]
    data = [k for k, row in enumerate(rows) if _is_data(row, labels)]
    if not data:
        raise InputError("it holds no rows of numbers")
    above = [
        _COMMENT.sub("", line, 1) if _COMMENT.match(line) else line for line in lines[: data[0]]
    ]
    # A bad first or last row must be named as such, and not pass for a heading or a footer.
    first, last = data[0], data[-1] + 1
    lacks_one = first and count == sum(map(bool, rows[first - 1 : last])) > len(data)
    if lacks_one and any(map(_NO_NAME.fullmatch, rows[first - 1])):
        first, above = first - 1, above[:-1]
    if count == sum(map(bool, rows[first : last + 1])):
        last += 1
    body = [row for row in rows[first:last] if row]
    return Table(body, above, separator, labels, ".," if separator == ";" else ".")


def _from_gslib(lines: list[str]) -> list[str]:
    """GSLIB has a title, the number of columns, and a line with the name of each."""
    if len(lines) > 3 and (given := re.fullmatch(r"\s*(\d{1,3})(\s[-+.eE\d\s]*)?", lines[1])):
        width = int(given[1])
        names, rows = lines[2 : 2 + width], lines[2 + width :]
        named = rows and not any(is_number(line.split()[0]) for line in [lines[0], *names])
        if named and len(rows[0].split()) == width:
            return ["\t".join(name.strip() for name in names), *rows]
    return lines


def _separator(sample: list[str]) -> str:
    """The one that garbles the fewest numbers."""

    def garbled(separator: str) -> int:
        words = [word for line in sample for word in split(line, separator)]
        broken = sum(bool(re.match(r"[-+.,]*\d", w)) and not is_number(w) for w in words)
        return broken + sum(word.endswith((",", ";", "|")) for word in words)

    def splits(separator: str) -> bool:
        return 2 * sum(len(split(line, separator)) > 1 for line in sample) >= len(sample)

    def closes(separator: str) -> bool:
        return any(line.rstrip().endswith(separator) for line in sample)

    usable = [s for s in _SEPARATORS if splits(s) or closes(s)]
    return min(usable or [_fallback(sample)], key=garbled)


def _fallback(sample: list[str]) -> str:
    return "," if any("," in line for line in sample) else " "


def _has_decimal_commas(lines: list[str], count: int) -> bool:
    """Whether it is one column with decimal commas, and not two of whole numbers."""
    numbers = [bool(_COMMA_NUMBER.fullmatch(line.strip())) for line in lines]
    body = [line.strip() for line, number in zip(lines, numbers) if number]
    if len(body) != count or not any("," in line for line in body):
        return False
    if not all("," in line and not re.search(r",0\d", line) for line in body):
        return True
    heading = lines[numbers.index(True) - 1] if not numbers[0] else None
    if heading is None or ("," not in heading and len(without_unit(heading).split()) > 1):
        raise InputError(
            f'"{body[0]}" may have a decimal comma, or be two numbers; give the columns headings, '
            "or write decimal points in place of decimal commas"
        )
    return "," not in heading


def _columns_of_text(rows: list[list[str]]) -> set[int]:
    labels = Counter(k for row in rows for k, word in enumerate(row) if not is_number(word))
    return {k for k, times in labels.items() if 2 * times > len(rows)}


def _is_data(row: list[str], labels: set[int]) -> bool:
    words = [word for k, word in enumerate(row) if word and k not in labels]
    return bool(words) and all(map(is_number, words))
