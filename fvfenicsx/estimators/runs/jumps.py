"""What the start of a run and each sudden change add to `||v||_S`."""

import numpy as np

from fvfenicsx.estimators.runs.dirichlet import lifting_change
from fvfenicsx.estimators.runs.nodes import Node
from fvfenicsx.expressions.program import vanishes
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.parallel import global_max
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import project

# The error of quadrature must stay below that of the interpolant. Its rule is this much more than
# the interpolant's square needs, and its pieces aim at this share of the difference.
_SPARE_EXACTNESS, _RTOL = 6, 1e-4


def initial_error(initial: Expr, node: Node) -> tuple[np.ndarray, str | None]:
    """For each cell a bound on `||initial - u - w||_S`, and why it is not proven."""
    grid, exactness = node.weights.grid, 2 * degree_of(node.u) + _SPARE_EXACTNESS
    found = project(cells_of(grid), initial - node.u, 0, _RTOL, exactness=exactness)
    unbounded = ~np.isfinite(found.error)
    error = np.where(unbounded, 0, found.error)
    norms = np.hypot(np.abs(found.means) + error, found.rest + error) * np.sqrt(grid.volumes)
    where = name_cells(grid, unbounded & (node.weights.most_storage > 0))
    reason = f"initial cannot be enclosed in {where}" if where else None
    return node.weights.stored(norms + node.lifting.sizes.norms), reason


def jump(last: Node, node: Node) -> np.ndarray:
    """For each cell, a bound on the S-norm of the change of `u + w` between two nodes."""
    weights = node.weights
    change = weights.grid.read(node.u) - weights.grid.read(last.u)
    norms = weights.polynomial(change, degree_of(node.u)).norms()
    return weights.stored(norms + lifting_change(last, node, 0.0))


def storage_gain(last: Node, node: Node) -> tuple[float, str | None]:
    """The most by which a new storage multiplies `||v||_S`, and why it is not proven."""
    grid, old, new = node.weights.grid, last.weights.least_storage, node.weights.most_storage
    if node.equation.content is not None:
        return 1.0, None
    if vanishes(grid, node.equation.storage - last.equation.storage):
        return 1.0, None
    where = name_cells(grid, (old == 0) & (new > 0))
    reason = (
        f"storage rises from 0 in {where}, where the error so far has no bound" if where else None
    )
    return global_max(grid.comm, new[old > 0] / old[old > 0], 1.0) ** 0.5, reason
