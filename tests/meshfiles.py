"""Small mesh files, written in the ways that people's tools write them."""

import itertools
import math
from dataclasses import dataclass, replace

import dolfinx.mesh
import numpy as np

import fvfenicsx as fv
from helpers import COMM

GMSH_TYPES = {
    (0, 1): 15,
    (1, 2): 1,
    (2, 3): 2,
    (2, 4): 3,
    (3, 4): 4,
    (3, 8): 5,
    (3, 6): 6,
    (2, 6): 9,
}


@dataclass(frozen=True)
class Sketch:
    """Points, entities (dimension, physical tags, elements), and names (dimension, tag, name)."""

    points: np.ndarray
    entities: list
    names: list

    def with_entities(self, *more):
        return replace(self, entities=[*self.entities, *more])


def layers(dim, count=2):
    """The unit square or cube: "sand" (1) and "clay" (2) in series, from "in" (1) to "out" (2)."""
    index = np.arange((count + 1) ** dim).reshape([count + 1] * dim)
    points = np.zeros((index.size, 3))
    points[:, :dim] = np.argwhere(index >= 0) / count
    cells = np.array(
        [
            [index[tuple(step)] for step in origin + np.cumsum([[0] * dim, *order], axis=0)]
            for origin in itertools.product(range(count), repeat=dim)
            for order in itertools.permutations(np.eye(dim, dtype=int))
        ]
    )
    facets = np.unique(
        [list(f) for cell in cells for f in itertools.combinations(cell, dim)], axis=0
    )
    west = points[cells, 0].mean(axis=1) < 0.5
    planes = [facets[(points[facets, 0] == x).all(axis=1)] for x in (0, 1, 0.5)]
    entities = [(dim - 1, [1], planes[0]), (dim - 1, [2], planes[1]), (dim - 1, [], planes[2])]
    entities += [(dim, [1], cells[west]), (dim, [2], cells[~west])]
    names = [(dim - 1, 1, "in"), (dim - 1, 2, "out"), (dim, 1, "sand"), (dim, 2, "clay")]
    return Sketch(points, entities, names)


def gmsh_text(sketch, version="2.2", spacing=1):
    """An ASCII file; `spacing` leaves gaps in the node numbers."""

    def section(name, head, lines):
        return [f"${name}", *([head] if head is not None else []), *lines, f"$End{name}"]

    def words(*values):
        return " ".join(map(str, values))

    numbers, count = 1 + spacing * np.arange(len(sketch.points)), itertools.count(1)
    text = section("MeshFormat", f"{version} 0 8", [])
    text += section(
        "PhysicalNames", len(sketch.names), [f'{d} {t} "{n}"' for d, t, n in sketch.names]
    )
    entities = list(enumerate(sorted(sketch.entities, key=lambda entity: entity[0]), 1))
    if version != "4.1":
        text += section(
            "Nodes", len(numbers), [words(n, *p) for n, p in zip(numbers, sketch.points)]
        )
        lines = [
            words(next(count), GMSH_TYPES[dim, len(row)], 2, tag, entity, *numbers[row])
            for entity, (dim, tags, rows) in entities
            for row in rows
            for tag in tags or [0]
        ]
        text += section("Elements", len(lines), lines)
    else:
        sizes = [sum(dim == d for dim, *_ in sketch.entities) for d in range(4)]
        lines = [
            words(e, *[0] * (6 if d else 3), len(t), *t, *[0] * (d > 0))
            for e, (d, t, _) in entities
        ]
        text += section("Entities", words(*sizes), lines)
        lines = [words(entities[-1][1][0], len(entities), 0, len(numbers)), *numbers]
        text += section(
            "Nodes",
            words(1, len(numbers), 1, numbers[-1]),
            [*lines, *(words(*p) for p in sketch.points)],
        )
        lines = []
        for entity, (dim, _, rows) in entities:
            lines.append(words(dim, entity, GMSH_TYPES[dim, len(rows[0])], len(rows)))
            lines += [words(next(count), *numbers[row]) for row in rows]
        total = next(count) - 1
        text += section("Elements", words(len(entities), total, 1, total), lines)
    return "\n".join(map(str, text)) + "\n"


def written(path, content):
    """Write text or bytes, or call a writer with the path, on rank 0."""
    if COMM.rank == 0 and callable(content):
        content(path)
    elif COMM.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.barrier()
    return path


def flow(domain, sand="sand", clay="clay", inlet="in", outlet="out"):
    """Through `layers`, with diffusion 1 and 3 and a unit drop: 1.5."""
    bcs = [fv.Dirichlet(1, inlet), fv.Dirichlet(0, outlet)]
    problem = fv.Problem(domain, diffusion={sand: 1, clay: 3}, bcs=bcs)
    return fv.solve(fv.refine(problem)).outflow(outlet)


def measure(domain, dim, *tags):
    """In serial and without compiling: the size of the cells or facets with these tags, or all."""
    mesh = domain.mesh
    marked = domain.cell_tags if dim == mesh.topology.dim else domain.facet_tags
    if tags:
        entities = marked.indices[np.isin(marked.values, tags)]
    else:
        entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities)]
    edges = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / math.factorial(dim)


def measures(domain, *names):
    """The size of each named group."""
    listed = [np.reshape(domain.names[name], (-1, 2)) for name in names]
    return [measure(domain, int(pairs[0, 0]), *pairs[:, 1]) for pairs in listed]
