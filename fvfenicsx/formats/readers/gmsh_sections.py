"""The sections of a Gmsh file, in each version of the format."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.readers.elements import SHAPES
from fvfenicsx.formats.readers.numbers import Numbers, decoded, miscount, parse, runs, whole

# "type:nodes" for each of Gmsh's element types. Corners come first in all of them.
_TYPE_LISTS = {
    "vertex": "15:1",
    "line": "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
    "triangle": "2:3 9:6 20:9 21:10 22:12 23:15 24:15 25:21 42:28 43:36 44:45 45:55 46:66 52:18 "
    "53:21 54:24 55:27 56:30",
    "quad": "3:4 10:9 16:8 36:16 37:25 38:36 39:12 40:16 41:20 47:49 48:64 49:81 50:100 51:121 "
    "57:24 58:28 59:32 60:36 61:40",
    "tetra": "4:4 11:10 29:20 30:35 31:56 32:22 33:28 71:84 72:120 73:165 74:220 75:286 79:34 "
    "80:40 81:46 82:52 83:58 137:16",
    "hexahedron": "5:8 12:27 17:20 92:64 93:125 94:216 95:343 96:512 97:729 98:1000 99:32 100:44 "
    "101:56 102:68 103:80 104:92 105:104",
    "wedge": "6:6 13:18 18:15 90:40 91:75 106:126 107:196 108:288 109:405 110:550 111:24 112:33 "
    "113:42 114:51 115:60 116:69 117:78",
    "pyramid": "7:5 14:14 19:13 118:30 119:55 120:91 121:140 122:204 123:285 124:385 125:21 "
    "126:29 127:37 128:45 129:53 130:61 131:69",
}
_TYPES = {
    int(number): (shape, int(nodes))
    for shape, listed in _TYPE_LISTS.items()
    for number, nodes in re.findall(r"(\d+):(\d+)", listed)
}


@dataclass(frozen=True)
class Format:
    """The version, the byte order (empty for text), and the NumPy type of sizes."""

    version: float
    order: str = ""
    size: str = "u8"


@dataclass(frozen=True)
class Elements:
    """Elements as a file numbers them. They have `tags`, or take those of their `entity`."""

    shape: str
    labels: np.ndarray
    nodes: np.ndarray
    tags: np.ndarray | None = None
    entity: tuple[int, int] | None = None
    partitions: frozenset[int] = frozenset()


@dataclass
class Entities:
    """The physical tags and partitions of each (dimension, tag), and the entities of ghosts."""

    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    partitions: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    ghosts: set[int] = field(default_factory=set)
    partition_count: int = 0


def _element_type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"it holds elements of Gmsh's type {number}, which is no known shape")
    return _TYPES[number]


def read_names(body: bytes) -> dict[str, list[tuple[int, int]]]:
    """$PhysicalNames."""
    names: dict[str, list[tuple[int, int]]] = {}
    for line in decoded(body).splitlines():
        if found := re.fullmatch(r"(\d)\s+(-?\d{1,18})\s+(.*)", line.strip()):
            name = found[3].removeprefix('"').removesuffix('"')
            names.setdefault(name, []).append((int(found[1]), int(found[2])))
    return names


def read_entities(body: bytes, name: str, form: Format, entities: Entities) -> None:
    """Add $Entities or $PartitionedEntities to `entities`."""
    numbers = Numbers(body, f"${name}", form.order if form.version >= 4 else "")
    partitioned = name == "PartitionedEntities"
    if partitioned:
        (entities.partition_count,) = numbers.integers(form.size, 1)
        ghosts = numbers.rows("i4", numbers.count(form.size, "ghost entities"), 2)
        entities.ghosts.update(ghosts[:, 0].tolist())
    for dim, count in enumerate([numbers.count(form.size, "entities") for _ in range(4)]):
        for _ in range(count):
            tag, *parent = numbers.integers("i4", 3 if partitioned else 1)
            if partitioned:
                entities.partitions[dim, tag] = numbers.counted(form.size)
            if form.version >= 4:
                numbers.rows("f8", 6 if dim or form.version == 4 else 3, 1)
            elif dim:
                numbers.counted(form.size)
            groups = [abs(group) for group in numbers.counted(form.size)]
            if dim and form.version >= 4:
                numbers.counted(form.size)
            # The interface between two partitions may list the groups of the cells beside it.
            entities.groups[dim, tag] = groups if not parent or parent[0] == dim else []
    numbers.finish()


def _listing(body: bytes, where: str, form: Format, dtype: type) -> tuple[int, np.ndarray]:
    """Before version 4: the count on the first line, and the numbers or 4-byte words after it."""
    head, rest = [*body.lstrip().split(b"\n", 1), b""][:2]
    count = parse(head, where, int)
    if len(count) != 1:
        raise InputError(f"{where} does not start with a count on a line of its own")
    if form.order:
        return int(count[0]), np.frombuffer(rest, form.order + "i4", len(rest) // 4)
    return int(count[0]), parse(rest, where, dtype)


def read_nodes(body: bytes, name: str, form: Format) -> list[tuple[np.ndarray, np.ndarray]]:
    """The labels and coordinates in $Nodes, $ParametricNodes or $NOD, in parts."""
    where, parts = f"${name}", []
    if form.version < 4:
        claimed, values = _listing(body, where, form, float)
        real = 2 if form.order else 1
        end = 1 + 3 * real
        # Version 1 does not say that its nodes are parametric.
        parametric = name == "ParametricNodes" or (name == "NOD" and len(values) > end * claimed)

        def layout(record: np.ndarray) -> tuple[int, list[int]]:
            if parametric:
                return end + 2 + real * (int(record[end]) if record[end] in (1, 2) else 0), [end]
            if form.version != 3:
                return end, []
            if not record[end]:
                return end + 1, [end]
            # Inside a volume the parameters are three integers.
            return end + 2 + {1: real, 2: 2 * real, 3: 3}.get(record[end + 1], 0), [end, end + 1]

        for table in runs(values, layout, where):
            x = table[:, 1:end].copy().view(form.order + "f8")
            parts.append((whole(table[:, 0], where), x))
    else:
        numbers = Numbers(body, where, form.order)
        blocks, claimed = numbers.count(form.size, "blocks"), numbers.count(form.size, "nodes")
        numbers.integers(form.size, 2 if form.version > 4 else 0)
        for _ in range(blocks):
            first, second, mapped = numbers.integers("i4", 3)
            count = numbers.count(form.size, "nodes")
            dim = first if form.version > 4 else second
            if dim not in range(4):
                raise InputError(f"{where} has a block of dimension {dim}; is a count wrong?")
            width = 3 + (dim if mapped else 0)
            if form.version > 4:
                labels = numbers.rows(form.size, count, 1, "nodes")
                x = numbers.rows("f8", count, width, "nodes")
            else:
                labels, x = numbers.records(count, 1, width, "nodes")
            parts.append((labels[:, 0], x[:, :3]))
        numbers.finish()
    if claimed != (held := sum(len(labels) for labels, _ in parts)):
        raise miscount(where, claimed, "nodes", held)
    return parts


def read_elements(body: bytes, name: str, form: Format) -> list[Elements]:
    """$Elements or $ELM."""
    where = f"${name}"
    claimed, parts = (_by_entity if form.version >= 4 else _one_by_one)(body, where, form)
    if claimed != (held := sum(len(part.labels) for part in parts)):
        raise miscount(where, claimed, "elements", held)
    return parts


def _by_entity(body: bytes, where: str, form: Format) -> tuple[int, list[Elements]]:
    numbers, parts = Numbers(body, where, form.order, int), []
    blocks, claimed = numbers.count(form.size, "blocks"), numbers.count(form.size, "elements")
    numbers.integers(form.size, 2 if form.version > 4 else 0)
    for _ in range(blocks):
        first, second, number = numbers.integers("i4", 3)
        shape, width = _element_type(number)
        count = numbers.count(form.size, "elements")
        rows = numbers.rows(form.size if form.version > 4 else "i4", count, 1 + width, "elements")
        entity = (first, second) if form.version > 4 else (second, first)
        parts.append(Elements(shape, rows[:, 0], rows[:, 1:], entity=entity))
    numbers.finish()
    return claimed, parts


def _one_by_one(body: bytes, where: str, form: Format) -> tuple[int, list[Elements]]:
    claimed, values = _listing(body, where, form, int)
    headed = bool(form.order) and form.version < 3  # a type and two counts head several elements

    def layout(record: np.ndarray) -> tuple[int, list[int]]:
        width = _element_type(int(record[0 if headed else 1]))[1]
        if form.version == 1:
            return 5 + width, [1]
        if form.version == 3:
            return (4 + int(record[3]) if record[3] >= width else 0), [1, 2, 3]
        if record[2] < 0:
            return 0, []
        if headed:
            return 3 + int(record[1]) * (1 + int(record[2]) + width), [0, 1, 2]
        return 3 + int(record[2]) + width, [1, 2]

    found = defaultdict(list)
    partitions: set[int] = set()
    for table in runs(values, layout, where):
        shape, width = _element_type(int(table[0, 0 if headed else 1]))
        entity = None
        if form.version == 3:
            entity = SHAPES[shape][0], int(table[0, 2])
            labels, tags, nodes = table[:, 0], table[:, :0], table[:, 4 : 4 + width]
        else:
            rows = table[:, 3:].reshape(-1, 1 + int(table[0, 2]) + width) if headed else table
            start = 1 if headed else 2 if form.version == 1 else 3
            labels, tags, nodes = rows[:, 0], rows[:, start:-width], rows[:, -width:]
        if tags.shape[1] > 3:
            partitions.update(np.unique(tags[:, 3]).tolist())
        found[shape, width, entity, tags.shape[1] > 0].append((labels, nodes, tags[:, :1]))
    parts = []
    for (shape, _, entity, tagged), pieces in found.items():
        labels, nodes, tags = (np.concatenate(part, dtype=np.int64) for part in zip(*pieces))
        groups = tags[:, 0] if tagged else None
        parts.append(Elements(shape, labels, nodes, groups, entity, frozenset(partitions)))
    return claimed, parts


def read_data(body: bytes, name: str, form: Format) -> tuple[str, np.ndarray, np.ndarray]:
    """The name, labels and values in $NodeData or $ElementData."""
    where, position, lists = f"${name}", 0, []

    def line() -> bytes:
        nonlocal position
        found = re.compile(rb"\s*+([^\n]+)\n").match(body, position)
        if not found:
            raise InputError(f"{where} is truncated, or a count in its header is wrong")
        position = found.end()
        return found[1].strip()

    for _ in ("strings", "reals", "integers"):
        lists.append([line() for _ in range(parse(line(), where, int).sum())])
    sizes = parse(b" ".join(lists[2]), where, int).tolist()
    if len(sizes) < 3 or not 0 < sizes[1] <= len(body):
        raise InputError(f"{where} does not say how many values it holds")
    numbers = Numbers(body[position:], where, form.order)
    labels, values = numbers.records(sizes[2], 1, sizes[1], "values")
    title = decoded(lists[0][0]).strip('"') if lists[0] else name
    return title, labels[:, 0].astype(np.int64), values[:, 0] if sizes[1] == 1 else values
