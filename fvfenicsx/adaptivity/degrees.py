"""Whether a run would have been cheaper at a higher degree."""

from dataclasses import replace

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.adaptivity.unseen import unresolved_cells
from fvfenicsx.errors import InputError
from fvfenicsx.estimators.equilibrated import Equilibrated
from fvfenicsx.estimators.estimate import Estimator
from fvfenicsx.estimators.goals.goal import Goal
from fvfenicsx.parallel import global_any
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.vertex_centered import VertexCentered

# By dimension: the unknowns from which a run is long enough for advice, and the degree to advise.
# Singular edges leave little to gain from a third degree in 3D.
_LONG_RUN = {2: 50_000, 3: 20_000}
_ADVISED = {2: 3, 3: 2}
# A higher degree multiplies the unknowns of the first mesh, so it pays only after this growth.
_LEAST_GROWTH = 30
# The rate is measured over this growth of the unknowns. Below this share of degree 1's best rate,
# the solution is too rough for its degree to be what limits it.
_MEASURED_GROWTH, _SMOOTH_RATE = 3, 0.85


def cheaper_degree(result: Result, estimator: Estimator) -> int | None:
    """The degree to try, after a long run at degree 1 on smooth enough data. Collective."""
    solution, estimate, last = result.solution, result.estimate, result.history[-1]
    scheme, grid = solution.scheme, solution.problem.domain.grid
    if not isinstance(scheme, VertexCentered | Galerkin) or scheme.degree > 1:
        return None
    if not isinstance(estimator, Equilibrated | Goal) or estimate.singular:
        return None
    if last.dofs < max(_LONG_RUN[grid.dim], _LEAST_GROWTH * result.history[0].dofs):
        return None
    try:
        replace(scheme, degree=_ADVISED[grid.dim])
    except InputError:
        return None
    before = [level for level in result.history if _MEASURED_GROWTH * level.dofs <= last.dofs][-1]
    best = (before.dofs / last.dofs) ** (_SMOOTH_RATE * estimate.order / grid.dim)
    if not np.isfinite(before.estimate) or last.estimate > best * before.estimate:
        return None
    return None if global_any(grid.comm, unresolved_cells(solution, False)) else _ADVISED[grid.dim]
