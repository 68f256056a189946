"""`extrude`: from a plan and surfaces of any kind to a model in layers."""

from collections.abc import Iterable, Mapping

import dolfinx.mesh
import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.mesh.domain import Domain, as_domain
from fvfenicsx.mesh.extrusion import layered
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.raster import Raster
from fvfenicsx.model.schedule import timed_constants
from fvfenicsx.model.values import some_node
from fvfenicsx.parallel import global_any, global_max, global_sum

# A layer pinches out where it is thinner than this share of the model's greatest thickness, or
# than the second share of its width. Less would leave cells that are flat to round-off.
_PINCHED, _FLAT = 1e-6, 1e-10


def extrude(
    domain: Domain | dolfinx.mesh.Mesh,
    surfaces: Iterable[Coefficient],
    names: Iterable[str] | None = None,
) -> Domain:
    """Layers of tetrahedra between surfaces, over a mesh in plan view.

    The layers are regions, and the outer surfaces are "top" and "bottom". The plan's regions,
    sides and interior lines keep their names and tags, and reach through all layers. But its own
    "bottom" and "top" become "front" and "back", and its untagged boundary is "sides".
    "river/sand" is the part of "river" in the layer "sand", and "top/lake" the top over "lake".

    Args:
        surfaces: Elevations, from the top down or from the bottom up. Each is a number, a `Raster`,
            a function of x for UFL or NumPy, or any other coefficient of the plan. They are taken
            at its vertices. Where two meet, the layer between them pinches out.
        names: One for each layer, in the same order; by default "layer 1" and so on. Layers with
            the same name are one region.
    """
    plan = as_domain(domain)
    grid = plan.grid
    if grid.dim != 2:
        raise InputError("extrude needs a mesh of triangles in plan view, but this one is in 3D")
    listed = isinstance(surfaces, Iterable) and not isinstance(surfaces, str | Mapping)
    given = list(surfaces) if listed else []
    if len(given) < 2:
        raise InputError(f"surfaces is {surfaces!r:.80}; it must be a list of two or more")
    labels = _layer_names(names, len(given) - 1)
    heights = np.column_stack([_heights(f"surfaces[{k}]", s, plan) for k, s in enumerate(given)])
    rises = np.diff(heights, axis=1)
    upward = global_sum(grid.comm, rises[: grid.nodes.owned]) >= 0
    rises *= 1 if upward else -1
    least = max(_PINCHED * global_max(grid.comm, np.ptp(heights, axis=1)), _FLAT * grid.extent)
    for k, (label, rise) in enumerate(zip(labels, rises.T)):
        if (depth := global_max(grid.comm, -rise)) > least:
            place = some_node(grid, -rise == depth)[1]
            raise InputError(
                f"surfaces[{k}] and surfaces[{k + 1}] cross: at {place}"
                f' the layer "{label}" has the thickness {-depth:.6g}. To let it pinch out, clip '
                "one surface to the other, as with np.minimum"
            )
    for name in dict.fromkeys(labels):
        if not global_any(grid.comm, rises[:, np.equal(labels, name)] > least):
            raise InputError(f'the layer "{name}" has no thickness anywhere; leave it out')
    order = slice(None, None, 1 if upward else -1)
    heights = np.array(heights[:, order])
    for below, above in zip(heights.T, heights.T[1:]):
        np.copyto(above, below, where=above - below <= least)
    tags = [list(dict.fromkeys(labels)).index(label) + 1 for label in labels]
    return layered(plan, heights, labels[order], tags[order])


def _layer_names(names: Iterable[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"layer {k + 1}" for k in range(count)]
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if len(found) != count or not all(isinstance(name, str) for name in found):
        raise InputError(
            f"names is {names!r:.80}; it must have one string for each of the {count} layers "
            f"between {count + 1} surfaces"
        )
    return found


def _heights(name: str, surface: Coefficient, plan: Domain) -> np.ndarray:
    """At each node; where the surface has a step, midway between its highest and lowest side."""
    grid, values = plan.grid, _by_numpy(surface, plan)
    if values is None:
        expression = resolve(name, surface, plan)
        if timed_constants([expression]):
            raise InputError(f"{name} depends on the time t, but a mesh cannot")
        corners = on_cells(grid, expression, np.eye(3))
        ends = grid.nodes.largest(grid.cells, np.stack([corners, -corners], axis=2), -np.inf)
        with np.errstate(invalid="ignore"):
            values = (ends[:, 0] - ends[:, 1]) / 2
    if global_any(grid.comm, bad := ~np.isfinite(values)):
        raise InputError(f"{name} is NaN or infinite at {some_node(grid, bad)[1]}")
    return grid.nodes.share(values)


def _by_numpy(surface: Coefficient, plan: Domain) -> np.ndarray | None:
    """At each node, if the surface is a function that takes (3, n) points."""
    grid, values = plan.grid, None
    if not callable(surface) or isinstance(surface, Raster | ufl.core.expr.Expr):
        return None
    try:
        with np.errstate(all="ignore"):
            found = surface(np.vstack([grid.x.T, np.zeros(len(grid.x))]))
        values = np.array(np.broadcast_to(np.ma.filled(found, np.nan), len(grid.x)), float)
    except Exception:  # it is tried on the UFL coordinate next, which names the fault
        pass
    return None if global_any(grid.comm, values is None) else values
