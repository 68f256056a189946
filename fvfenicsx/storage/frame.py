"""One saved level or time, and its way to plain arrays and back."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import Lookup, build_mesh, input_rows
from fvfenicsx.mesh.domain import Domain, Key, as_domain, set_tags
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import Halo

type Arrays = dict[str, np.ndarray]
type Facts = dict[str, Any]  # what JSON can hold, and is the same on every rank

_FUNCTIONS = ("indicators", "sizes", "local_parts", "on_dual_cells")  # the arrays of an `Estimate`


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """A solution without its problem. `flux` is the cell's mean of the conservative flux."""

    domain: Domain
    u: fem.Function
    flux: fem.Function
    estimate: Estimate | None


def pack_domain(domain: Domain) -> tuple[Facts, Arrays]:
    """This rank's own points, and its cells in global point numbers with their tags."""
    grid = domain.grid
    arrays = {
        "points": grid.x[: grid.nodes.owned],
        "cells": grid.nodes.global_indices()[grid.cells].astype(np.int64),
    }
    if domain.cell_tags is not None:
        arrays["cell_tags"] = domain.cell_values
    if domain.facet_tags is not None:
        arrays["facet_tags"] = domain.facet_values
    return {"names": [_pack_name(*item) for item in domain.names.items()]}, arrays


def _pack_name(name: Key, entry: Any) -> Facts:
    if isinstance(entry, list):
        return {"name": name, "tags": [e if isinstance(e, Integral) else list(e) for e in entry]}
    return {"name": name, "tag": entry if isinstance(entry, Integral) else list(entry)}


def _unpack_name(facts: Facts) -> Any:
    def entry(tag: Any) -> Any:
        return tuple(tag) if isinstance(tag, list) else tag

    return list(map(entry, facts["tags"])) if "tags" in facts else entry(facts["tag"])


def unpack_domain(comm: MPI.Comm, facts: Facts, arrays: Arrays) -> tuple[Domain, Lookup]:
    """The domain, partitioned afresh, and what brings a row for each cell to its new owner."""
    mesh = build_mesh(comm, arrays["cells"], arrays["points"], ghosted=True)
    names = {name["name"]: _unpack_name(name) for name in facts["names"]}
    domain, pull = as_domain(Domain(mesh, names=names)), input_rows(mesh, len(arrays["cells"]))
    set_tags(
        domain, *(pull(arrays[k]) if k in arrays else None for k in ("cell_tags", "facet_tags"))
    )
    return domain, pull


def pack_values(frame: Frame) -> tuple[Facts, Arrays]:
    """Every array has a row for each owned cell."""
    grid, u, estimate = frame.domain.grid, frame.u, frame.estimate
    facts: Facts = {"degree": degree_of(u), "continuous": not u.ufl_element().discontinuous}
    functions = {"flux": frame.flux}
    if estimate is not None:
        numbers = (field.name for field in fields(Estimate) if field.name not in _FUNCTIONS)
        facts["estimate"] = {name: getattr(estimate, name) for name in numbers}
        facts["estimate"]["local_parts"] = list(estimate.local_parts)
        functions["indicators"] = estimate.indicators
        functions |= {} if estimate.sizes is None else {"sizes": estimate.sizes}
        functions |= {f"part{k}": part for k, part in enumerate(estimate.local_parts.values())}
    arrays = {name: grid.read(function)[:, 0] for name, function in functions.items()}
    return facts, arrays | {"u": _at_own_nodes(grid, u)}


def _at_own_nodes(grid: Grid, u: fem.Function) -> np.ndarray:
    """(cell, node) A function that came through `as_solution` may have other nodes than ours."""
    given, own = u.ufl_element().basix_element, simplex.lagrange(grid.dim, degree_of(u))
    if np.array_equal(given.points, own.points):
        return grid.read(u)
    return grid.read(u) @ given.tabulate(0, own.points)[0, :, :, 0].T


def unpack_values(domain: Domain, facts: Facts, arrays: Arrays) -> Frame:
    """`u` lies in the grid's own space, so that a run takes its values as they are."""
    grid = domain.grid
    space = grid.lagrange_space(facts["degree"], continuous=facts["continuous"])
    u = fem.Function(space, name="u")
    u.x.array[:] = Halo(grid.comm, space.dofmap.index_map).largest(
        space.dofmap.list[: grid.count], arrays["u"], -np.inf
    )

    def on_cells(key: str, name: str | None = None) -> fem.Function:
        return grid.cell_function(arrays[key], name or key)

    if "estimate" not in facts:
        return Frame(domain, u, on_cells("flux"), None)
    given = dict(facts["estimate"])
    parts = enumerate(given.get("local_parts", ()))
    given["local_parts"] = {name: on_cells(f"part{k}", str(name)) for k, name in parts}
    given["sizes"] = on_cells("sizes") if "sizes" in arrays else None
    given["interval"] = given.get("interval") and tuple(given["interval"])
    return Frame(domain, u, on_cells("flux"), Estimate(indicators=on_cells("indicators"), **given))
