"""Section 8 of Vohralik (2008): square dual cells that are split into nine."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import HALVES, bracketed_run, integral, nodal_error

VORONOI = fv.VertexCentered("voronoi")


@pytest.mark.parametrize(
    ("contrast", "most", "slope"),
    [(5, 2000, -0.4), pytest.param(100, 2500, -0.45, marks=pytest.mark.long)],
)
def test_the_checkerboard_is_bounded_on_every_level(contrast, most, slope):
    """The best slope is -0.5."""
    case = catalog.dual_checkerboard(contrast, 3)
    dofs, errors, upper, _ = bracketed_run(case, scheme=VORONOI, max_dofs=most).T
    assert upper.max() <= 1.5
    late = dofs > most / 3  # the first squares do not resolve the interfaces
    assert np.polyfit(np.log(dofs[late]), np.log(errors[late]), 1)[0] < slope


def test_only_the_squares_above_a_quarter_of_the_largest_are_split():
    problem = catalog.dual_checkerboard(100, 9).problem
    with pytest.warns(fv.Notice, match="max_dofs"):
        result = fv.adapt(problem, scheme=VORONOI, max_dofs=150, keep_levels=True, progress=False)
    (first, estimate), (second, _) = result.levels
    sizes = estimate.on_dual_cells.x.array[: problem.domain.grid.nodes.owned]
    sizes = np.concatenate(problem.domain.mesh.comm.allgather(sizes))
    assert np.linalg.norm(sizes) == pytest.approx(estimate.total)
    assert second.dofs == first.dofs + 8 * (sizes > sizes.max() / 4).sum()


def scattered(problem):
    """With squares of three sizes, of which the largest meet the smallest."""
    for _ in range(2):
        grid = problem.domain.grid
        problem = fv.refine(problem, np.sin(grid.x[grid.cells].mean(axis=1) @ [37, 91]) > 0.9)
    return problem


def test_a_plane_is_exact_on_squares_that_do_not_match():
    def plane(x):
        return 1 + 2 * x[0] - x[1]

    domain = catalog.corner_domain(2, 2)
    problem = fv.Problem(domain, diffusion=fv.OnDualCells(3, "voronoi"), bcs=[fv.Dirichlet(plane)])
    solution = fv.solve(scattered(problem), VORONOI)
    assert solution.dofs > 150
    assert nodal_error(solution.u, plane) < 1e-10
    assert fv.estimate(solution).total < 1e-9


def test_finer_squares_keep_the_data_and_the_tags():
    """The dual cells at x = 0 and 1/2 reach to x = 3/4; beyond, the diffusion is 9."""
    domain = fv.box(4, 2, upper=(2, 3), regions=HALVES)
    diffusion = fv.OnDualCells(lambda x: ufl.conditional(x[0] > 0.6, 9, 1), "voronoi")
    bcs = [fv.Dirichlet(0, "left"), fv.Neumann(-1, "top")]
    data = {"diffusion": diffusion, "source": {"west": 2, "east": 0}, "bcs": bcs}
    problem = scattered(fv.Problem(domain, velocity=(0.5, 0), **data))
    solution = fv.solve(problem, VORONOI)
    equation, _ = solution.where_cellwise()
    assert integral(equation.diffusion * ufl.dx) == pytest.approx(3 * (0.75 + 9 * 1.25))
    assert integral(1 * problem.domain.dx("west")) == pytest.approx(1.5)
    assert solution.outflow("top") == pytest.approx(-2)
    assert solution.outflow() == pytest.approx(3)
    assert fv.solve(fv.refine(fv.Problem(domain, **data)), VORONOI).dofs == 13 * 7


def test_harmonic_weights_are_robust_and_arithmetic_ones_are_not():
    def effectivity(contrast, weights):
        case = catalog.dual_checkerboard(contrast, 9)
        solution = fv.solve(case.problem, fv.VertexCentered("voronoi", averaging=weights))
        estimate = fv.estimate(solution, fv.Equilibrated("direct", weights=weights))
        assert estimate.guaranteed
        return estimate.total / case.error(solution)

    assert 1 < effectivity(1e4, "harmonic") < 1.2 * effectivity(5, "harmonic")
    assert effectivity(1e4, "arithmetic") > 10 * effectivity(5, "arithmetic") > 10
    with pytest.raises(fv.InputError, match="weights belong"):
        fv.Equilibrated(weights="arithmetic")
