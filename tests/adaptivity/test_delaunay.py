"""Two-point fluxes on adapted meshes, which stay Delaunay and keep their data."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.catalog.diffusion import ENERGIES
from helpers import HALVES, adapt_quietly, cube, distorted, integral, largest, moved

SCHEMES = pytest.mark.parametrize(
    "scheme", [fv.CellCentered(), fv.VertexCentered("voronoi")], ids=["cells", "voronoi"]
)


def widest(domain):
    """The largest sum of the angles opposite an edge, over pi; on the boundary, twice the one."""
    grid = domain.grid
    z = grid.x[grid.cells] @ [1, 1j]
    angles = np.abs(np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z)))
    return largest(angles + np.where(grid.neighbours < 0, angles, grid.across(angles))) / np.pi


def acute_corner():
    """The L-shape, as three copies of `acute_square` that are mirrored to fit."""
    grid = catalog.acute_square(MPI.COMM_SELF).grid
    points = np.vstack([grid.x * signs + 0.0 for signs in ((1, 1), (-1, 1), (-1, -1))])
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    return catalog.from_arrays(points, numbers.reshape(3, -1)[:, grid.cells].reshape(-1, 3))


@SCHEMES
@pytest.mark.parametrize("shape", ["square", "l_shape"])
def test_the_unit_load_converges_at_the_best_rate_on_strict_meshes(shape, scheme):
    domain, rows = catalog.acute_square() if shape == "square" else acute_corner(), []
    error = catalog.unit_load(shape).error

    def check(solution, estimate):
        assert widest(solution.problem.domain) < 1 - 1e-6
        assert estimate.guaranteed and error(solution) <= estimate.total
        rows.append((solution.dofs, estimate.total))

    problem = fv.Problem(domain, source=1, bcs=[fv.Dirichlet(0)])
    tol = 0.008 if shape == "square" else 0.04 * ENERGIES[shape] ** 0.5
    result = fv.adapt(problem, tol=tol, scheme=scheme, callback=check, progress=False)
    assert result.converged and result.solution.dofs < 30_000
    assert np.polyfit(*np.log(rows[-3:]).T, 1)[0] < -0.47


@SCHEMES
def test_half_squares_stay_nested(scheme):
    problem = catalog.unit_load("l_shape").problem
    result = fv.adapt(problem, tol=0.06, scheme=scheme, progress=False)
    assert widest(result.solution.problem.domain) == pytest.approx(1)
    fv.Problem(result.solution.problem.domain, velocity=fv.solve(problem))


def site():
    """Two regions and a river on a sheared map, with obtuse triangles."""
    domain = distorted(2, 4, regions=HALVES)
    return moved(domain, lambda x: x @ [[800, 0], [300, 500]] + (5e5, 6e6))


def interpolated(domain, family, degree):
    function = fem.Function(fem.functionspace(domain.mesh, (family, degree)))
    function.interpolate(lambda x: 2 + np.sin(x[0] / 70) * np.cos(x[1] / 90))
    return function


DATA = {
    "regions": lambda domain: {"west": 1, "east": 30},
    "cellwise": lambda domain: interpolated(domain, "DG", 0),
    "linear": lambda domain: interpolated(domain, "P", 1),
    "quadratic": lambda domain: interpolated(domain, "P", 2),
}


@pytest.mark.parametrize("kind", DATA)
def test_tags_conditions_and_coefficients_are_kept(kind):
    def moments(problem):
        domain, A = problem.domain, problem.equation.diffusion
        x = ufl.SpatialCoordinate(domain.mesh)
        held = domain.grid.boundary.areas[problem.equation.dirichlet].sum()
        return [
            integral(A**2 * (x[0] - 5e5) * domain.dx("east")),
            integral((x[1] - 6e6) * domain.ds("left")),
            domain.mesh.comm.allreduce(held),
        ]

    domain, scheme = site(), fv.CellCentered()
    bcs = [fv.Dirichlet(0, "left"), fv.Neumann(-1, "top")]
    first = fv.Problem(domain, diffusion=DATA[kind](domain), bcs=bcs)
    assert widest(domain) > 1
    problem = fv.refine(first, [], scheme=scheme)
    for _ in range(2):
        grid = problem.domain.grid
        near = grid.x[grid.cells].mean(axis=1)[:, 1] < 6e6 + 150
        problem = fv.refine(problem, near, scheme=scheme)
        assert widest(problem.domain) < 1 + 1e-7
    assert moments(problem) == pytest.approx(moments(first), rel=1e-9)
    assert fv.solve(problem, scheme).caveat is None


def test_an_interior_line_and_a_jump_by_a_condition_stay_edges():
    domain = fv.box(4, 4, upper=(3, 1), lines={"river": lambda x: np.isclose(x[0], 1.5)})
    problem = fv.Problem(
        domain,
        diffusion=lambda x: ufl.conditional(x[1] > x[0] / 3, 50, 1),
        source=1,
        bcs=[fv.Dirichlet(0, "river")],
    )
    scheme = fv.VertexCentered("voronoi")
    problem = fv.refine(problem, [], scheme=scheme)
    solution = adapt_quietly(problem, scheme=scheme, max_dofs=400).solution
    grid = solution.problem.domain.grid
    above = (grid.x @ [-1 / 3, 1])[grid.cells]
    assert largest(np.minimum(above.max(axis=1), -above.min(axis=1))) < 1e-12
    assert integral(1 * solution.problem.domain.ds("river")) == pytest.approx(1)
    assert solution.outflow("river") == pytest.approx(3)


def test_tetrahedra_are_told_what_to_use():
    problem = fv.Problem(cube(3, 2, upper=(1, 2, 5)), source=1, bcs=[fv.Dirichlet(0)])
    with pytest.raises(fv.InputError, match='use dual="donald"'):
        fv.adapt(problem, rtol=0.05, scheme=fv.VertexCentered("voronoi"), progress=False)
    with pytest.warns(fv.Notice, match="no refinement keeps tetrahedra Delaunay"):
        fv.solve(fv.Problem(distorted(3, 3), bcs=[fv.Dirichlet(0)]), fv.CellCentered())
