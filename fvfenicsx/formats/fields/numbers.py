"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fvfenicsx.errors import InputError

_EXPONENT = r"(?:[eEdD][-+]?\d{1,4})?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+){_EXPONENT}", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
# A typographic minus; and the spaces and apostrophes that can only group digits.
_TIDY = str.maketrans("\u2212", "-", "\u00a0\u202f\u2009'\u2019")


def is_number(word: str) -> bool:
    word = word.translate(_TIDY)
    return bool(_PLAIN.fullmatch(word) or _GROUPED.fullmatch(word))


def to_numbers(words: Sequence[str], usual: str = ".") -> np.ndarray:
    """NaN for a word that is no number.

    Args:
        usual: The decimal marks to assume where no word shows which one the file has.
    """
    words = [word.translate(_TIDY) for word in words]
    shown = {_decimal_mark(word) for word in words} - {""}
    marks = shown or set(usual)
    return np.array([_number(word, marks, bool(shown)) for word in words], float)


def _is_doubtful(word: str) -> bool:
    """As 1,200 is."""
    return bool(_GROUPED.fullmatch(word) and _PLAIN.fullmatch(word))


def _decimal_mark(word: str) -> str:
    if _is_doubtful(word):
        return ""
    if grouped := _GROUPED.fullmatch(word):
        return "," if grouped[1] == "." else "."
    return "".join(mark for mark in ".," if mark in word) if _PLAIN.fullmatch(word) else ""


def _number(word: str, marks: set[str], shown: bool) -> float:
    if grouped := _GROUPED.fullmatch(word):
        if _is_doubtful(word) and (len(marks) == 2 if shown else grouped[1] not in marks):
            raise InputError(
                f'in "{word}", the "{grouped[1]}" may be a decimal mark or may group thousands; '
                "write decimal points, and no groups"
            )
        if not (_is_doubtful(word) and grouped[1] in marks):
            word = word.replace(grouped[1], "")
    elif not _PLAIN.fullmatch(word):
        return math.nan
    return float(word.replace(",", ".").lower().replace("d", "e"))


def positive(words: Sequence[str], usual: str = ".") -> np.ndarray:
    """`to_numbers`, which must all be positive."""
    values = to_numbers(words, usual)
    if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
        raise InputError(
            f'entry {bad[0] + 1} is "{words[bad[0]]:.40}"; it must be a positive number'
        )
    return values
