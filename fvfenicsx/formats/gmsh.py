"""Gmsh files, versions 2 and 4.1.

meshio parses the nodes and elements. The groups are read here, because meshio keeps only one
for each entity and rejects a file in which some entities have none.
"""

import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents


def read_gmsh(data: bytes) -> Contents:
    """The contents of a file, given its bytes."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)\s+(\d+)", data)
    if not header:
        raise InputError("it has no $MeshFormat section, so it is no Gmsh file of version 2 or 4.1")
    version, binary = header[1].decode(), header[2] == b"1"
    modern = version == "4.1"
    if not modern and version[0] != "2":
        raise InputError(f"it has Gmsh version {version}; save it as version 2.2 or 4.1")
    if not binary:
        data = b"\n".join(line for line in map(bytes.strip, data.splitlines()) if line)
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned; save it whole, and read_mesh will partition it")
    parts = {name: _section(data, name) for name in ("MeshFormat", "Nodes", "Elements")}
    for name, body in parts.items():
        if not body:
            raise InputError(f"it has no ${name} section; is it truncated?")
        if name != "MeshFormat":
            _check_count(name, body, modern, binary)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.msh"
        plain.write_bytes(
            b"".join(b"$%b\n%b\n$End%b\n" % (n.encode(), p, n.encode()) for n, p in parts.items())
        )
        mesh = meshio.gmsh.read(plain)
    if modern:
        blocks = _grouped_blocks(mesh, _entity_groups(_section(data, "Entities"), binary))
    else:
        tags = mesh.cell_data.get("gmsh:physical", [None] * len(mesh.cells))
        blocks = [Block(c.type, c.dim, c.data, t) for c, t in zip(mesh.cells, tags)]
    return Contents(mesh.points, blocks, _names(_section(data, "PhysicalNames")))


def _section(data: bytes, name: str) -> bytes:
    opening = re.search(rb"\$" + name.encode() + rb"\r?\n", data)
    if not opening:
        return b""
    end = data.find(b"$End" + name.encode(), opening.end())
    if end < 0:
        raise InputError(f"it is truncated: ${name} has no $End{name}")
    return data[opening.end() : end].removesuffix(b"\n")


def _check_count(name: str, body: bytes, modern: bool, binary: bool) -> None:
    """Compare a section's header with its length, before anything is allocated for it."""
    if modern and binary:
        blocks, claimed = struct.unpack_from("=QQ", body)
        room = (len(body) - 32 - 20 * blocks) // (32 if name == "Nodes" else 16)
    elif modern:
        blocks, claimed = map(int, body.split(maxsplit=2)[:2])
        room = (body.count(b"\n") - blocks) // (2 if name == "Nodes" else 1)
    else:
        claimed = int(body.split(maxsplit=1)[0])
        room = len(body) // (28 if name == "Nodes" else 8) if binary else body.count(b"\n")
    if claimed > room or (claimed < room and not binary):
        raise InputError(
            f"its header claims {claimed} {name.lower()}, but it holds "
            f"{'at most ' if binary else ''}{max(room, 0)}"
        )


def _names(body: bytes) -> dict[str, list[tuple[int, int]]]:
    try:
        text = body.decode("utf-8")
    except UnicodeDecodeError:
        text = body.decode("cp1252", errors="replace")  # as Gmsh for Windows once wrote them
    names: dict[str, list[tuple[int, int]]] = {}
    for dim, tag, name in re.findall(r'^(\d)[ \t]+(-?\d+)[ \t]+"?(.*?)"?\r?$', text, re.MULTILINE):
        names.setdefault(name, []).append((int(dim), int(tag)))
    return names


def _entity_groups(body: bytes, binary: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each geometrical entity (dimension, tag)."""
    if not body:
        return {}
    take = _reader(body, binary)
    groups = {}
    for dim, count in enumerate(take("Q", 4)):
        for _ in range(count):
            (entity,) = take("i", 1)
            take("d", 6 if dim else 3)
            groups[dim, entity] = [abs(tag) for tag in take("i", *take("Q", 1))]
            if dim:
                take("i", *take("Q", 1))
    return groups


def _reader(body: bytes, binary: bool) -> Callable[..., list[int]]:
    """A function that takes the next `count` numbers of a `struct` type."""
    words, position = body.split(), 0

    def take(kind: str, count: int) -> list[int]:
        nonlocal position
        layout = f"={count}{kind}"
        start, position = position, position + (struct.calcsize(layout) if binary else count)
        if kind == "d":
            return []
        found = struct.unpack_from(layout, body, start) if binary else words[start:position]
        return [int(number) for number in found]

    return take


def _grouped_blocks(mesh: meshio.Mesh, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for cells, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"]):
        tags = groups.get((cells.dim, int(entities[0])), []) if len(entities) else []
        columns: list[np.ndarray | None] = [np.full(len(entities), tag) for tag in tags]
        blocks += [Block(cells.type, cells.dim, cells.data, t) for t in columns or [None]]
    return blocks
