"""Several passes of refinement, with one transfer at their end."""

import numpy as np
import pytest
from dolfinx import fem

from fvfenicsx import catalog
from fvfenicsx.mesh.drafts import finish_draft, split_draft, start_draft
from fvfenicsx.parallel import global_max, global_sum
from helpers import COMM

PASSES = 30


@pytest.fixture(params=[False, True], ids=["plain", "ghosted"])
def draft(request, dim):
    """The unit box, graded toward the corner (1, 1, ...), where coordinates lose digits."""
    draft = start_draft(catalog.box(*[2] * dim))
    for later in reversed(range(PASSES)):
        at_corner = (draft.mesh.geometry.x[draft.cells][..., :dim] == 1).all(axis=2).any(axis=1)
        edges = draft.edges[at_corner].ravel()
        draft = split_draft(draft, edges, ghosted=request.param and not later)[0]
    return draft


def test_positions_and_bisections_are_exact(draft, dim):
    old, new = draft.origin.grid, finish_draft(draft)[0].grid
    assert (draft.positions @ old.x[old.cells[draft.ancestors]] == new.x[new.cells]).all()
    assert np.allclose(new.volumes * 2.0**draft.bisections, old.volumes[draft.ancestors])
    assert global_max(COMM, draft.bisections) == PASSES * dim
    assert global_sum(COMM, new.volumes) == pytest.approx(1)


def test_tags_follow(draft):
    domain = finish_draft(draft)[0]
    grid, right = domain.grid, domain.boundary_part("right")
    assert (right == (grid.x[grid.boundary.nodes, 0] == 1).all(axis=1)).all()


@pytest.mark.parametrize("degree", [1, 3])
def test_polynomials_follow(draft, degree):
    function = fem.Function(draft.origin.grid.space)
    if degree > 1:
        function = fem.Function(fem.functionspace(draft.origin.mesh, ("Lagrange", degree)))
    function.interpolate(lambda x: (x[0] - 2 * x[1] + x[2]) ** degree)
    moved = finish_draft(draft)[1].function(function)
    x = moved.function_space.tabulate_dof_coordinates().T
    assert np.allclose(moved.x.array, (x[0] - 2 * x[1] + x[2]) ** degree)


def test_the_prolongation_keeps_linear_functions(draft):
    old, domain = draft.origin.grid, finish_draft(draft)[0]
    x, step = np.concatenate(COMM.allgather(old.x[: old.nodes.owned])), domain.hierarchy[-1]
    assert len(domain.hierarchy) == len(draft.origin.hierarchy) + 1
    prolonged = np.einsum("np,npd->nd", step.weights, x[step.parents])
    assert (prolonged == domain.grid.x[: domain.grid.nodes.owned]).all()
