"""Whether a problem has one solution, or one up to a constant, or is singular."""

import numpy as np

from fvfenicsx.dual.forest import Forest
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import Sampler, average, on_boundary
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import some_node
from fvfenicsx.parallel import global_any, global_sum

_REMEDY = "add a Dirichlet or Robin condition there, or a reaction"


def floating_node(equation: Equation, anchors: list[np.ndarray]) -> np.ndarray | None:
    """For a pure Neumann problem, the mask of one node to hold still; else `None`.

    Args:
        anchors: Masks of nodes. Each connected part of the mesh that has no Dirichlet boundary
            needs a node of every mask: one that reacts to a constant, and one that loses mass.
    """
    grid, held = equation.domain.grid, equation.forest.reached
    if not global_any(grid.comm, ~held):
        return None
    for anchor in anchors:
        loose = ~Forest(grid, held | anchor).reached
        if not global_any(grid.comm, loose):
            continue
        node, place = some_node(grid, loose)
        if global_any(grid.comm, ~Forest(grid, node).reached):
            raise InputError(
                f"the problem is singular: the connected part of the mesh around {place} has "
                f"nothing to fix its level; {_REMEDY}"
            )
        if equation.convective or equation.nonlinear:
            raise InputError(
                f"the problem is singular: nothing on the boundary fixes its level; {_REMEDY}"
            )
        return node
    return None


def check_compatible(equation: Equation, u: Expr, coarse: float) -> None:
    """Refuse pure Neumann data whose sources and outflows differ by more than quadrature does.

    Args:
        coarse: Their difference by the scheme's own quadrature.
    """
    grid = equation.domain.grid
    rule = simplex.rule(grid.dim, 6, simplex.splits_for(grid.dim, grid.total))
    amounts = [equation.well_sources()[0].ravel()]
    for cells, values in Sampler(grid, {"f": equation.source}, rule.points).chunks():
        amounts.append(average(values["f"], rule.weights) * grid.volumes[cells])
    rule = simplex.rule(grid.dim - 1, 6, 4)
    for side in equation.open_sides:
        outflow = on_boundary(
            grid, side.outflow(u, equation.normal_velocity), rule.points, side.facets
        )
        amounts.append(-(outflow @ rule.weights) * grid.boundary.areas[side.facets])
    net, gross = (global_sum(grid.comm, f(np.concatenate(amounts))) for f in (np.asarray, np.abs))
    if abs(net) > abs(net - coarse) + 1e-9 * gross:
        raise InputError(
            "the problem is singular and its data is incompatible: with only Neumann conditions "
            f"the sources must equal the outflow, but the imbalance is {net:.6g}; balance them, "
            "or add a Dirichlet or Robin condition"
        )
