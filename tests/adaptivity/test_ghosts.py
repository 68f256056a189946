"""The mesh that `adapt` returns is fit for a user's own forms."""

import pytest
import ufl

import fvfenicsx as fv
from helpers import adapt_quietly, cube, integral


@pytest.mark.parametrize("scheme", [fv.VertexCentered(), fv.Mixed()], ids=["nodal", "mixed"])
def test_interior_facets_are_all_there_and_the_answers_stay(dim, scheme):
    problem = fv.Problem(cube(dim, 2), source=1, bcs=[fv.Dirichlet(0)])
    seen = []
    result = adapt_quietly(
        problem,
        scheme=scheme,
        max_dofs=250,
        keep_levels=True,
        callback=lambda s, e: seen.append((s.outflow("left"), s.energy_norm(), e.total)),
    )
    solution, mesh = result.solution, result.solution.problem.domain.mesh
    assert len(seen) > 1 and result.levels[-1][0] is solution
    # The flux of x out of all cells is dim times their volume.
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    squares = result.estimate.indicators**2 / ufl.CellVolume(mesh)
    flux = squares * ufl.dot(x, n) / dim
    total = integral((flux("+") + flux("-")) * ufl.dS + flux * ufl.ds) ** 0.5
    assert (solution.outflow("left"), solution.energy_norm(), total) == pytest.approx(seen[-1])
    assert solution.imbalance() < 1e-9
    assert fv.estimate(solution).total == pytest.approx(total, rel=1e-3)
    assert fv.solve(solution.problem, scheme).outflow("left") == pytest.approx(seen[-1][0])
