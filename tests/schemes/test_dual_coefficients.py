"""Vohralik (2008): the equivalences of section 3, and diffusion on dual cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.dual.cell import Cell
from helpers import TENSORS, cube, distorted, integral, largest


def matrix(problem, scheme):
    u = ufl.TrialFunction(problem.domain.grid.space)
    assembled = fem.assemble_matrix(
        fem.form(scheme.discretization(problem.equation)(problem.equation, u).residual)
    )
    assembled.scatter_reverse()
    return assembled.to_dense()


def acute():
    return fv.refine(fv.Problem(catalog.acute_square())).domain


def cellwise(domain):
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    function.interpolate(lambda x: 2 + np.sin(40 * x[0] + 70 * x[1]))
    return function


def test_lemma_3_8_finite_elements_and_boxes_have_one_matrix(dim):
    domain = distorted(dim, 3)
    problem = fv.Problem(domain, diffusion=cellwise(domain) * ufl.as_matrix(TENSORS[dim]))
    assert (
        largest(np.abs(matrix(problem, fv.Galerkin()) - matrix(problem, fv.VertexCentered())))
        < 1e-12
    )


def test_lemma_3_9_so_has_the_voronoi_scheme_in_2d():
    problem = fv.Problem(acute())
    assert (
        largest(
            np.abs(matrix(problem, fv.Galerkin()) - matrix(problem, fv.VertexCentered("voronoi")))
        )
        < 1e-12
    )


def test_lemma_3_11_cellwise_sources_have_one_right_hand_side(dim):
    domain = distorted(dim, 3)
    space, f = fem.functionspace(domain.mesh, ("P", 1)), cellwise(domain)
    hats, boxes = (
        fem.assemble_vector(fem.form(f * ufl.TestFunction(test) * dx)).array
        for test, dx in ((space, ufl.dx), (fv.dual_space(space), fv.dual_volumes(domain.mesh)))
    )
    assert largest(np.abs(hats - boxes)) < 1e-15


@pytest.mark.parametrize("averaging", ["harmonic", "arithmetic"])
def test_corollary_3_14_weighted_gradients_on_voronoi_faces_are_two_point_fluxes(averaging):
    """The scheme takes {a} grad u . n, as (3.6) does. Here is (3.3), by the cotangent formula."""
    domain = acute()
    problem = fv.Problem(
        domain, diffusion=fv.OnDualCells(lambda x: 2 + ufl.sin(9 * x[0] + x[1]), "voronoi")
    )
    mesh, space = domain.mesh, domain.grid.space
    cell, u, v, form = Cell(mesh), ufl.TrialFunction(space), ufl.TestFunction(space), 0
    for k in range(3):
        p, q, opposite = cell.vertices[k - 1], cell.vertices[k - 2], cell.vertices[k]
        a, b = (2 + ufl.sin(9 * x[0] + x[1]) for x in (p, q))
        mean = 2 * a * b / (a + b) if averaging == "harmonic" else (a + b) / 2
        cotangent = ufl.dot(p - opposite, q - opposite) / (2 * ufl.CellVolume(mesh))
        rises = ufl.dot(ufl.grad(u), p - q) * ufl.dot(ufl.grad(v), p - q)
        form += mean * cotangent / 2 * rises / ufl.CellVolume(mesh) * ufl.dx
    expected = fem.assemble_matrix(fem.form(form))
    expected.scatter_reverse()
    assert (
        largest(
            np.abs(
                matrix(problem, fv.VertexCentered("voronoi", averaging=averaging))
                - expected.to_dense()
            )
        )
        < 1e-12
    )


@pytest.mark.serial
def test_on_a_square_grid_the_voronoi_scheme_is_finite_differences(dim):
    """The sine is an eigenvector of the (2 d + 1)-point stencil."""
    problem = fv.Problem(cube(dim, 4))
    grid, found = problem.domain.grid, matrix(problem, fv.VertexCentered("voronoi"))
    mode = np.sin(np.pi * grid.x).prod(axis=1)
    expected = dim * 4 * np.sin(np.pi / 8) ** 2 * 4.0 ** (2 - dim) * mode
    assert (found @ mode)[mode > 1e-9] == pytest.approx(expected[mode > 1e-9])


def step(x):
    return ufl.conditional(x[0] > 0.4, 9, 1)


@pytest.mark.parametrize(("averaging", "middle"), [("harmonic", 1.8), ("arithmetic", 5)])
def test_layers_that_meet_on_a_dual_face(dim, averaging, middle):
    """The interface is at x = 3/8, midway between two planes of vertices."""
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    problem = fv.Problem(cube(dim, 4), diffusion=fv.OnDualCells(step, "voronoi"), bcs=bcs)
    flow, exact = 4 / (1 + 1 / middle + 2 / 9), 1 / (3 / 8 + 5 / 72)
    # The error's energy, from the slopes on either side of the interface.
    slopes = flow / np.array([1, middle, middle, 9]) - exact / np.array([1, 1, 9, 9])
    error = np.sqrt(np.array([1 / 4, 1 / 8, 9 / 8, 9 / 2]) @ slopes**2)
    solution = fv.solve(problem, fv.VertexCentered("voronoi", averaging=averaging))
    assert solution.outflow("right") == pytest.approx(flow)
    estimate = fv.estimate(solution)
    assert estimate.guaranteed
    assert (
        estimate.lower <= error * (1 + 1e-12)
        and error <= estimate.total * (1 + 1e-12) <= 1.15 * error
    )


@pytest.mark.parametrize("contrast", [5, 100])
def test_the_checkerboard_on_square_dual_cells(contrast):
    for count in 3, 9, 27:
        case = catalog.dual_checkerboard(contrast, count)
        solution = fv.solve(case.problem, fv.VertexCentered("voronoi"))
        error = case.error(solution)
        direct, blend, default = (
            fv.estimate(solution, fv.Equilibrated(flux)).total / error
            for flux in ("direct", "blend", "minimized")
        )
        assert 1 <= default <= 1.2
        assert default < blend <= direct
        assert 1.5 <= direct <= 2.5
    for averaging in "harmonic", "arithmetic":
        solution = fv.solve(case.problem, fv.Galerkin(averaging))
        assert 1 <= fv.estimate(solution).total / case.error(solution) <= 1.3


@pytest.mark.parametrize(
    "scheme", [fv.VertexCentered(), fv.Galerkin("harmonic"), fv.Galerkin()], ids=repr
)
def test_on_donald_cells_the_bounds_bracket_the_difference_of_energies(dim, scheme):
    """For f = 1, |||u - u_h|||^2 = E - (2 (1, u_h) - |||u_h|||^2): all u_h must allow one E."""
    problem = fv.Problem(
        distorted(dim, 3), diffusion=fv.OnDualCells(step), source=1, bcs=[fv.Dirichlet(0)]
    )
    brackets = []
    for each in scheme, fv.VertexCentered(averaging="arithmetic"):
        solution = fv.solve(problem, each)
        estimate = fv.estimate(solution)
        gained = 2 * integral(solution.u * ufl.dx) - solution.energy_norm() ** 2
        brackets.append((gained + estimate.lower**2, gained + estimate.total**2))
        assert estimate.total < 1.3 * estimate.lower
    assert np.max(brackets, axis=0)[0] <= np.min(brackets, axis=0)[1]


def test_what_cannot_work_is_refused():
    problem = fv.Problem(cube(2, 2), diffusion=fv.OnDualCells(step), bcs=[fv.Dirichlet(0)])
    with pytest.raises(fv.InputError, match="do not nest"):
        fv.refine(problem)
    with pytest.raises(fv.InputError, match="give only a step"):
        fv.evolve(problem, 1, rtol=0.1)
    with pytest.raises(fv.InputError, match="must be the same"):
        fv.solve(problem, fv.VertexCentered("voronoi"))
    with pytest.raises(fv.InputError, match="on dual cells"):
        fv.solve(problem, fv.Mixed())
