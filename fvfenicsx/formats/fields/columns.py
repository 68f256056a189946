"""A table with a line for each cell: which column holds the values, and which their places."""

import math
import re

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.fields.numbers import positive, to_numbers
from fvfenicsx.formats.fields.tables import Table, without_unit

_KIND = r"(k|perm|permeability|(hydraulic_?)?conductivity)"
_UNITS = r"(_(in_)?(m|ft|md|darcy|m2|m_[sd]|m_day))?"
_PLACE = rf"(_?(coord\w*|cent\w+|c|pos\w*|utm))?{_UNITS}"
# What a heading may mean, by preference.
_ROLES = {
    "log": r"(log(10)?|ln|lg)(_\w*|k\w*|perm\w*)?|\w+_(log(10)?|ln)",
    "x": rf"((coord\w*|utm)_?)?x{_PLACE}|east(ing)?{_UNITS}",
    "y": rf"((coord\w*|utm)_?)?y{_PLACE}|north(ing)?{_UNITS}",
    "z": rf"((coord\w*|utm)_?)?z{_PLACE}|(depth|elev\w*){_UNITS}",
    "i": r"(i|ix|col|column)(_?(index|idx))?",
    "j": r"(j|iy|row)(_?(index|idx))?",
    "layer": r"iz|lay(er)?|k_?(index|idx)",
    "index": r"index|idx|id|no|nr|n|number|(cell|elem(ent)?)(_?(id|no|index|number))?|unnamed_0|",
    "other": rf"{_KIND}_?(y|z|yy|zz|xy|xz|yz|v|vert\w*|22|33)(_\w*)?|[yz]_?perm\w*|vk|poro\w*|phi"
    r"|zone|facies|region|material|ntg|actnum",
    "kx": rf"(kx|permx)\w*|{_KIND}_?(xx?|h|hor\w*|11)(_\w*)?|(x|horizontal)_?perm\w*|hk",
    "k": rf"(\w+_)?(perm\w*|conductivity\w*)|(k|k_?s(at)?|kf|values?){_UNITS}",
}
_NOISE = 1e-6  # of a coordinate's range: places that are closer are one


def role(heading: str) -> str | None:
    name = re.sub(r"[\W_]+", "_", without_unit(heading).lower()).strip("_")
    return next((key for key, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def best_heading(table: Table) -> list[str] | None:
    """The line with the most names that are known, so not that of the units."""
    return max(table.headings(), key=known_names, default=None)


def known_names(heading: list[str]) -> int:
    return sum(bool(word and role(word)) for word in heading)


def by_cells(
    table: Table, shape: tuple[int, ...], column: str | int | None, notices: list[str]
) -> np.ndarray:
    """The values, in the order of their coordinates or indices if it has any."""
    first = table.rows[0]
    for row in table.rows:
        if len(row) != len(first):
            lines = (" ".join(words)[:60] for words in (first, row))
            raise InputError('the lines "{}" and "{}" differ in columns'.format(*lines))
    words, heading = list(zip(*table.rows)), best_heading(table)
    if len(words) == 1 and column is None and (not heading or role(heading[0]) != "log"):
        return positive(words[0], table.marks)
    numbers = {k: to_numbers(own, ".,") for k, own in enumerate(words) if k not in table.text}
    if heading and not known_names(heading) and heading not in table.headings()[:1]:
        heading = None
    roles = _named(heading, numbers) if heading else dict.fromkeys(numbers)
    if not {"x", "y", "z", "i", "j", "layer"} & set(roles.values()):
        _guess(roles, numbers, shape, notices if column is None else [])
    chosen = _value_column(table, heading, roles, column, notices)
    roles.pop(chosen, None)
    places = {name: numbers[k] for k, name in reversed(roles.items()) if name}
    return positive(words[chosen], table.marks)[_order(places, shape)]


def _named(heading: list[str], numbers: dict[int, np.ndarray]) -> dict[int, str | None]:
    roles = {k: role(heading[k]) for k in numbers}
    for k in roles:
        whole = bool((numbers[k] == np.round(numbers[k])).all())
        rivals = [n for n, name in roles.items() if n != k and name in ("kx", "k", None)]
        if heading[k].lower() == "k" and whole and rivals and "i" in roles.values():
            roles[k] = "layer"
        if roles[k] == "index" and not whole:
            roles[k] = None
    return roles


def _guess(
    roles: dict[int, str | None],
    numbers: dict[int, np.ndarray],
    shape: tuple[int, ...],
    notices: list[str],
) -> None:
    """Find an index and coordinates, by their pattern, among the first columns without a role."""
    free, count = [k for k, name in roles.items() if name is None], math.prod(shape)
    named = bool({"kx", "k"} & set(roles.values()))
    if len(free) + named > 1 and free and _is_index(first := numbers[free[0]]):
        if first[0] == 1 and not named:
            notices.append(f"column {free[0]} counts the lines, and was taken for an index")
        roles[free.pop(0)] = "index"
    wanted = [size for size in shape[::-1] if size > 1]
    for axes in 3, 2:
        if len(free) + named <= axes or len(free) < axes or len(wanted) < 2:
            continue
        ranks = [_ranks(numbers[k]) for k in free[:axes]]
        sizes = [own.max() + 1 for own in ranks]
        if math.prod(sizes) != count or len(np.unique(ranks, axis=1).T) != count:
            continue
        varying = [size for size in sizes if size > 1]
        if len(varying) < 2:
            continue
        backward = varying != wanted and varying[::-1] == wanted
        names = "xyz"[:axes][:: -1 if backward else 1]
        roles.update(zip(free, names))
        if backward or (wanted == wanted[::-1] and ranks[0][0] == ranks[0][1]):
            notices.append(
                f"its first columns were taken for {', '.join(names)}; headings can tell"
            )
        return


def _is_index(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _value_column(
    table: Table,
    heading: list[str] | None,
    roles: dict[int, str | None],
    column: str | int | None,
    notices: list[str],
) -> int:
    width = len(table.rows[0])
    listed = ", ".join(f'"{name}"' for name in heading) if heading else f"{width}, without headings"
    if isinstance(column, str):
        wanted = column.strip().lower()
        for names in table.headings():
            for k, name in enumerate(names):
                if wanted in (name.lower(), without_unit(name).strip().lower()):
                    return k
    elif column is not None and -width <= column < width:
        return column % width
    if column is not None:
        raise InputError(f"it has no column {column!r}; its columns are {listed}")
    every = {k: role(heading[k]) for k in table.text if heading and k < width} | roles
    for wanted_role in "kx", "k", None:
        found = [k for k, name in (every if wanted_role else roles).items() if name == wanted_role]
        if len(found) > 1 and heading:
            notices.append(f'of the columns {listed}, "{heading[found[0]]}" was read; see column=')
        if found and (wanted_role or "log" not in roles.values()):
            return found[0]
    cause = "holds logarithms" if "log" in roles.values() else "has no column for the permeability"
    raise InputError(f"it {cause}; its columns are {listed}, and column= chooses one as it stands")


def _ranks(values: np.ndarray) -> np.ndarray:
    """The position of each among the distinct values."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > _NOISE * np.ptp(distinct))[which]


def _order(places: dict[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The lines, with x fastest and each coordinate rising."""
    count, wanted, fault = math.prod(shape), [size for size in shape if size > 1], None
    for names in ("z", "y", "x"), ("layer", "j", "i"), ("layer", "y", "x"):
        present = [name for name in names if name in places]
        if len(present) == 1 and _is_index(places[present[0]]):
            continue
        if not all(np.isfinite(places[name]).all() for name in present):
            raise InputError("a coordinate or an index is no number")
        ranks = {name: own for name in present if (own := _ranks(places[name])).any()}
        if not ranks:
            continue
        sizes = [int(own.max()) + 1 for own in ranks.values()]
        if sizes == wanted:
            flat = np.ravel_multi_index(list(ranks.values()), sizes)
            if len(np.unique(flat)) == count:
                return np.argsort(flat)
            raise InputError("it gives one place twice, and so lacks another")
        if len(ranks) > 1:
            found = " and ".join(f"{size} of {name}" for name, size in zip(ranks, sizes))
            fault = fault or f"it has {found}, but the shape, whose last axis is x, is {shape}"
    if fault:
        raise InputError(fault)
    index = places.get("index", np.arange(count))
    return np.argsort(index) if _is_index(np.sort(index)) else np.arange(count)
