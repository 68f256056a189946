"""Format 1: only the VTK files, and perhaps the CSV file of `save_history` beside them.

The text is parsed here: meshio refuses DOLFINx's version of VTU, and VTK's readers log damage and
go on.
"""

import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.domain import UNTAGGED
from fvfenicsx.storage.frame import Arrays, Facts
from fvfenicsx.storage.index import Index, read_xml
from fvfenicsx.storage.paraview import NO_REGION
from fvfenicsx.storage.tables import read_levels

_DIMENSIONS = {5: 2, 69: 2, 10: 3, 71: 3}  # by VTK's type of cell
_HIGHEST_DEGREE = 20
# Points were mapped from the reference cell and printed with 16 digits. So much of their cell's
# largest coordinate is noise, and a number of so few digits within the noise is the true one.
_NOISE, _ROUND_DIGITS = 4e-15, 11
_SAME_NODE = 1e-4  # in barycentric coordinates, which are noisy on a map
_SAME_TOTAL = 1e-10


def infer_record(path: Path, index: Index) -> Facts:
    """The record of format 2, as far as it is known without the frame that is asked for."""
    count, table = len(index.data_sets), path.with_suffix(".csv")
    history, notices = read_levels(table) if table.is_file() else (), []
    if history:
        facts, mesh, _ = _read_data_set(index.folder / index.data_sets[-1])
        dofs = len(mesh["points" if facts["continuous"] else "cells"])
        if history[-1].dofs != dofs or count not in (1, len(history)):
            history = ()
            notices.append(f"{table.name} is left out, since its levels are not those of this file")
    first = max(len(history) - count, 0)
    return {
        "meshes": [{"names": []}],
        "frames": [{"level": first + k, "time": None, "mesh": 0} for k in range(count)],
        "history": [asdict(level) for level in history],
        "notices": notices,
    }


def read_frame(index: Index, record: Facts, number: int) -> tuple[Facts, Arrays, Arrays]:
    """The facts of a level, and the arrays of its whole mesh and of its values."""
    facts, mesh, values = _read_data_set(index.folder / index.data_sets[number])
    facts |= record["frames"][number]
    if "indicators" in values:
        row = record["history"][facts["level"]] if record["history"] else None
        facts["estimate"] = _estimate(values["indicators"], row)
    return facts, mesh, values


def _estimate(indicators: np.ndarray, row: Facts | None) -> Facts:
    """A row of the history lends its guarantee only to the indicators that add up to it."""
    total = float(np.linalg.norm(indicators))
    if row and math.isclose(total, row["estimate"], rel_tol=_SAME_TOTAL):
        reason = (
            None if row["guaranteed"] else "it was not guaranteed, and format 1 keeps no reason"
        )
        known = {"lower": row["lower"], "guaranteed": row["guaranteed"], "reason": reason}
        return {"total": row["estimate"]} | known
    facts: Facts = {"total": total}
    if (indicators < 0).any():  # only a goal's have signs
        facts = {"total": abs(indicators.sum()), "correction": indicators.sum()}
    if row is None:
        return facts | {"reason": "format 1 keeps the guarantee in a CSV file, and there is none"}
    reason = (
        "format 1 cannot confirm the history's figure, which is that of a goal or of another run"
    )
    return facts | {"total": row["estimate"], "reason": reason}


def _read_data_set(path: Path) -> tuple[Facts, Arrays, Arrays]:
    sources = [piece.get("Source", "") for piece in read_xml(path).iter("Piece")]
    if not sources or not all(name and Path(name).name == name for name in sources):
        raise InputError(f"{path.name} is damaged: it does not name its pieces")
    pieces = [piece for name in sources if (piece := _read_piece(path.with_name(name)))]
    layouts = {tuple((k, rows.shape[1:]) for k, rows in piece.items()) for piece in pieces}
    if len(layouts) != 1:
        raise InputError(f"the pieces of {path.name} have no cells, or do not belong together")
    whole = {k: np.concatenate([piece[k] for piece in pieces]) for k in pieces[0]}
    if not np.array_equal(np.sort(whole.pop("number")), np.arange(len(whole["u"]))):
        raise InputError(f"the pieces of {path.name} lack some cells, or hold some twice")
    x, nodes, regions = whole.pop("x"), whole.pop("nodes"), whole.pop("region")
    dim = x.shape[2]
    degrees = {simplex.polynomial_count(dim, p): p for p in range(_HIGHEST_DEGREE)}
    if (degree := degrees.get(whole["u"].shape[1])) is None:
        raise InputError(f"{path.name} is damaged: its cells have {x.shape[1]} points")
    continuous = degree > 0 and len(np.unique(nodes)) < nodes.size
    mesh = _mesh(x[:, : dim + 1], nodes[:, : dim + 1] if continuous else None)
    if not _is_manifold(mesh["cells"]):
        raise InputError(f"{path.name} is damaged: its cells do not fit together")
    if not ((np.abs(regions) < 2**31) & (regions == np.rint(regions))).all():
        raise InputError(f"{path.name} is damaged: a region is no tag")
    if (regions != NO_REGION).any():
        mesh["cell_tags"] = np.where(regions == NO_REGION, UNTAGGED, regions).astype(np.int32)
    if degree > 1:
        whole["u"] = _at_own_nodes(whole["u"], x, degree)
    return {"degree": degree, "continuous": continuous}, mesh, whole


def _read_piece(path: Path) -> Arrays:
    """Arrays with a row for each cell that is no ghost; none if there is no such cell."""
    root = read_xml(path)

    def array(group: str, name: str | None, *shape: int) -> np.ndarray:
        found = root.find(f".//{group}/DataArray" + (f"[@Name='{name}']" if name else ""))
        if found is None:
            raise InputError(f"{path.name} lacks the array {name or group}")
        return _numbers(path, name or group, found.text or "", shape)

    if not len(types := array("Cells", "types", -1)):
        return {}
    if (dim := _DIMENSIONS.get(types[0])) is None:
        raise InputError(f"{path.name} has cells of VTK's type {types[0]:g}, not simplices")
    count, points = len(types), array("Points", None, -1, 3)
    cells = array("Cells", "connectivity", count, -1)
    if not (cells.shape[1] > dim and ((cells >= 0) & (cells < len(points))).all()):
        raise InputError(f"{path.name} is damaged: its cells name points that it does not have")
    if not np.isfinite(points).all():
        raise InputError(f"{path.name} is damaged: a coordinate is not finite")
    cells = cells.astype(int)
    piece = {
        "x": points[cells, :dim],
        "nodes": array("PointData", "vtkOriginalPointIds", len(points))[cells],
        "number": array("CellData", "vtkOriginalCellIds", count),
        "region": array("CellData", "region", count),
        "flux": array("CellData", "flux", count, 3)[:, :dim],
    }
    if root.find(".//CellData/DataArray[@Name='indicators']") is not None:
        piece["indicators"] = array("CellData", "indicators", count)
    # The solution has the name of its `Function`, which `as_solution` leaves as it is.
    own = [a for a in root.iterfind(".//PointData/*") if not a.get("Name", "").startswith("vtk")]
    if own:
        piece["u"] = _numbers(path, "u", own[0].text or "", (len(points),))[cells]
    else:
        piece["u"] = array("CellData", "u", count, 1)
    owned = array("CellData", "vtkGhostType", count) == 0
    return {name: rows[owned] for name, rows in piece.items()}


def _numbers(path: Path, name: str, text: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = np.fromstring(text.strip(), sep=" ")
    except ValueError:
        raise InputError(f"{path.name} is damaged: {name} holds what is no number") from None
    try:
        return values.reshape(shape)
    except ValueError:
        raise InputError(f"{path.name} is damaged: {name} has the wrong length") from None


def _mesh(corners: np.ndarray, numbers: np.ndarray | None) -> Arrays:
    """From (cell, vertex, d) coordinates. Without `numbers`, coinciding corners are one point."""
    count, width, dim = corners.shape
    x, sizes = corners.reshape(-1, dim), np.abs(corners).max(axis=1).repeat(width, axis=0)
    numbers = _coinciding(x, 2 * _NOISE * sizes) if numbers is None else numbers.ravel()
    order = np.argsort(sizes.sum(axis=1), kind="stable")  # the least noisy copy comes first
    distinct, first = np.unique(numbers[order], return_index=True)
    x, sizes = x[order[first]], sizes[order[first]]
    magnitudes = np.floor(np.log10(np.maximum(sizes, np.finfo(float).eps ** 2)))
    scales = 10.0 ** (_ROUND_DIGITS - 1 - magnitudes)
    rounded = np.rint(x * scales) / scales + 0.0
    return {
        "points": np.where(np.abs(rounded - x) <= _NOISE * sizes, rounded, x),
        "cells": np.searchsorted(distinct, numbers).reshape(count, width).astype(np.int64),
    }


def _is_manifold(cells: np.ndarray) -> bool:
    """Whether no cell has a vertex twice, and no facet three cells. DOLFINx may hang otherwise."""
    dim, cells = cells.shape[1] - 1, np.sort(cells, axis=1)
    facets = cells[:, simplex.facets(dim)].reshape(-1, dim)
    facets = facets[np.lexsort(facets.T)]
    return bool(np.diff(cells, axis=1).all() and (facets[2:] != facets[:-2]).any(axis=1).all())


def _coinciding(x: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A number for each of (n, d) points, by splitting their groups along each axis in turn."""
    groups = np.zeros(len(x), np.int64)
    for axis in 2 * list(range(x.shape[1])):  # at first, far points may bridge a small gap
        order = np.lexsort((x[:, axis], groups))
        slack = np.maximum(noise[order[1:], axis], noise[order[:-1], axis])
        apart = (np.diff(x[order, axis]) > slack) | (np.diff(groups[order]) != 0)
        groups[order] = np.cumsum(np.append(False, apart))
    return groups


def _at_own_nodes(values: np.ndarray, x: np.ndarray, degree: int) -> np.ndarray:
    """From the values at each cell's (cell, point, d) points, which VTK orders in its own way."""
    dim, arms = x.shape[2], x - x[:, :1]
    largest = arms[np.argmax(np.abs(np.linalg.det(arms[:, 1 : dim + 1])))]
    given = simplex.barycentric(largest @ np.linalg.pinv(largest[1 : dim + 1]))
    distances = np.abs(lagrange.nodes(dim, degree)[:, None] - given).sum(axis=2)
    if distances.min(axis=1).max() < _SAME_NODE:
        return values[:, distances.argmin(axis=1)]
    return values @ np.linalg.pinv(simplex.basis(degree, given)).T
