"""The flow from one region into another, as integrals over cells and the boundary."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain, Selector
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.flows import beyond, interface


def far_side(domain: Domain, source: Selector, target: Selector) -> np.ndarray | None:
    """A mask of all cells beyond the regions' interface; `None` if the flow can go around it."""
    grid, tags = domain.grid, domain.cell_values
    crossed = interface(domain, source, target) | interface(domain, target, source)
    own = np.repeat(tags[:, None].astype(float), grid.dim + 1, axis=1)
    others = grid.across(own)
    links = (grid.neighbours >= 0) & (own != others) & ~crossed
    pairs = grid.comm.allreduce(np.unique(np.stack([own[links], others[links]]), axis=1).T.tolist())
    near, far = (
        grid.comm.allreduce(set(np.unique(tags[domain.region(region)]).tolist()), set.union)
        for region in (source, target)
    )
    while more := {other for tag, other in pairs if tag in far} - far:
        far |= more
    return None if near & far else np.isin(tags, list(far))


def tested_inflow(
    equation: Equation, u: Expr, source: Selector, target: Selector
) -> tuple[ufl.Form, np.ndarray]:
    """The target's balance, tested with a P1 function that is 1 on the interface and soon 0.

    What passes the target's other facets is taken from the mean flux in their cells.

    Returns:
        That form without the wells, and the function's mean on each cell.
    """
    domain, grid = equation.domain, equation.domain.grid
    inside, facets = domain.region(target), interface(domain, target, source)
    cells, sides = np.nonzero(facets)
    test = fem.Function(grid.space)
    test.x.array[:] = grid.nodes.flag(grid.cells[cells[:, None], simplex.facets(grid.dim)[sides]])
    values = test.x.array[grid.cells] * inside[:, None]
    rest = ~facets & ~beyond(grid, inside)
    weights = np.einsum(
        "ka,kad->kd", rest * (values - values.sum(1, keepdims=True)), grid.gradients
    )
    slopes = np.einsum("ka,kad->kd", values, grid.gradients)
    density = ufl.dot(grid.cell_function(weights - slopes), equation.flux(u))
    density -= grid.cell_function(1.0 * inside) * test * equation.net_source(u)
    return density * ufl.dx(grid.mesh), values.mean(axis=1)
