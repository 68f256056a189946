"""Whether a problem has one solution, or one up to a constant, or is singular."""

import numpy as np

from fvfenicsx.dual.forest import Forest
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import some_node
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.ranges.quadrature import integrals

# Of an amount whose quadrature error has no bound. More would hide a true imbalance.
_UNPROVEN = 1e-3
_ROUND_OFF = 1e-9  # of the gross flow, which leaves room for data that was rounded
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
    grid, (amounts, allowed) = equation.domain.grid, given_amounts(equation, u)
    net, gross = global_sum(grid.comm, amounts), global_sum(grid.comm, np.abs(amounts))
    if abs(net) > abs(net - coarse) + allowed + _ROUND_OFF * gross:
        raise InputError(
            "the problem is singular and its data is incompatible: with only Neumann conditions "
            f"the sources must equal the outflow, but the imbalance is {net:.6g}; balance them, "
            "or add a Dirichlet or Robin condition"
        )


def given_amounts(equation: Equation, u: Expr) -> tuple[np.ndarray, float]:
    """What the sources, the open sides and the wells add on this rank, and the error of all."""
    grid = equation.domain.grid
    terms = [(cells_of(grid), equation.source)] + [
        (boundary_of(grid, side.facets), -side.outflow(u, equation.normal_velocity))
        for side in equation.open_sides
    ]
    amounts, errors = (np.concatenate(a) for a in zip(*(integrals(*term) for term in terms)))
    allowed = global_sum(
        grid.comm, np.where(np.isfinite(errors), errors, _UNPROVEN * np.abs(amounts))
    )
    return np.append(amounts, equation.well_sources()[0]), allowed
