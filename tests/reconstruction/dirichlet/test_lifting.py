"""The bounds on the lifting, held to closed forms and to a dense sampling of the same function."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.values import dirichlet_values
from fvfenicsx.parallel import global_any, global_norm
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of
from fvfenicsx.ranges.quadrature import integrals
from fvfenicsx.reconstruction.boundary import sample_boundary
from fvfenicsx.reconstruction.dirichlet.grading import graded
from fvfenicsx.reconstruction.dirichlet.lifting import lift
from fvfenicsx.reconstruction.dirichlet.traces import bound_traces
from fvfenicsx.reconstruction.material import sample_material
from helpers import COMM, HALVES, cube, distorted, largest, moved, wave


def lifted(domain, *bcs, u=None):
    equation = fv.Problem(domain, bcs=list(bcs)).equation
    material = sample_material(equation)
    boundary = sample_boundary(equation, lambda side: ufl.zero(), material)
    return lift(equation, fem.Function(domain.grid.space) if u is None else u, material, boundary)


def proven(lifting):
    return lifting.continuous and not global_any(COMM, lifting.unbounded)


def ramp(s, m):
    return ufl.max_value(s, 0) if m is ufl else np.maximum(s, 0)


def disc(x, radius):
    """Positive on a patch of the boundary where the last coordinate is 0."""
    return radius**2 - sum((x[k] - (0.31, 0.17)[k]) ** 2 for k in range(len(x) - 1))


ROUGH = {
    "cubic": lambda x, m: x[0] ** 3 + x[0] * x[1] ** 2,
    "kink": lambda x, m: abs(x[0] + 0.3 * x[1] - 0.37),
    "curved kink": lambda x, m: ramp(0.3 - x[0] ** 2 - x[1] ** 2, m),
    "steep": lambda x, m: m.tanh(40 * (x[0] - 0.4)),
    "peak": lambda x, m: m.exp(-(disc(x, 0) ** 2) * 1e7),
    "zero at the nodes": lambda x, m: m.sin(4 * np.pi * x[0]),
}


def dense_traces(e, dim):
    """Of `e(barycentric points)` by differences: the moments, and the inner part's cone."""

    def p2(points):
        corners, pairs = np.eye(dim), simplex.edges(dim - 1)
        middles = 4 * e(corners[pairs].mean(axis=1)) - 2 * e(corners)[pairs].sum(axis=1)
        return points @ e(corners) + points[..., pairs].prod(axis=-1) @ middles

    def profile(a, b, s):
        points = np.multiply.outer(1 - s, np.eye(dim)[a]) + np.multiply.outer(s, np.eye(dim)[b])
        return (1 - s) * (e(points) - p2(points)) / s

    def cone(points):
        total = points.sum(axis=-1)
        y = points / total[..., None]
        parts = [y[:, b] * profile(a, b, 1 - y[:, a]) for a in range(3) for b in range(3) if a != b]
        return total * (e(y) - p2(y) - sum(parts))

    s, step = (np.arange(20000) + 0.5) / 20000, 1e-7

    def moments(a, b):
        slope = (profile(a, b, s + step) - profile(a, b, s - step)) / (2 * step)
        terms = s ** (dim - 1) * profile(a, b, s) ** 2, s ** (dim + 1) * slope**2
        return dim * np.mean(terms, axis=1)

    found = np.array([[moments(a, b), moments(b, a)] for a, b in simplex.edges(dim - 1)])
    if dim == 2:
        return found, 0.0, 0.0
    rule = simplex.rule(2, 2, 100)
    slopes = [
        (cone(rule.points + d) - cone(rule.points - d)) / (2 * step) for d in step * np.eye(3)
    ]
    return (
        found,
        np.sqrt(rule.weights @ np.square(slopes).sum(axis=0)),
        abs(cone(rule.points)).max(),
    )


@pytest.mark.parametrize("name", ROUGH)
def test_the_bounds_on_a_facet_are_just_above_a_dense_sampling(dim, name):
    grid = cube(dim, 1).grid
    outer, pairs = grid.boundary, simplex.edges(dim - 1)
    rows = np.flatnonzero(grid.x[outer.nodes][:, :, -1].max(axis=1) == 0)
    frames = np.eye(dim + 1)[np.sort(outer.corners[rows], axis=1)]
    facets = Simplices(grid, outer.cells[rows], outer.areas[rows], frames, outer.sides[rows])
    corners = frames @ grid.x[grid.cells[facets.cells]]

    def exact(x):
        return ROUGH[name](np.moveaxis(x, -1, 0), np)

    vertices = exact(corners)
    middles = 4 * exact(corners[:, pairs].mean(axis=2)) - 2 * vertices[:, pairs].sum(axis=2)
    g, arms = (
        ROUGH[name](ufl.SpatialCoordinate(grid.mesh), ufl),
        np.tile(np.eye(dim), (len(rows), 1, 1)),
    )
    traces = bound_traces(facets, g, fem.Function(grid.space), vertices, middles, arms)
    assert not traces.unbounded.any()
    for k, own in enumerate(corners):
        moments, energy, peak = dense_traces(lambda points, own=own: exact(points @ own), dim)
        assert traces.moments[k] == pytest.approx(moments, rel=2e-3, abs=1e-9)
        assert 0.999 * energy - 1e-6 <= traces.energies[k] <= 6 * energy + 1e-6
        assert peak - 1e-9 <= traces.peaks[k]


def test_the_trace_moments_match_their_closed_form(dim):
    """For r = s (1 - s) (1 - 2 s), G is a cubic, and the integrals are exact."""
    grid = cube(dim, 1).grid
    outer, x = grid.boundary, ufl.SpatialCoordinate(grid.mesh)[0]
    frames = np.eye(dim + 1)[np.sort(outer.corners, axis=1)]
    facets = Simplices(grid, outer.cells, outer.areas, frames, outer.sides)
    ends = (frames @ grid.x[grid.cells[outer.cells]])[:, simplex.edges(dim - 1), 0]
    zeros = np.zeros(outer.nodes.shape), np.zeros(ends.shape[:2]), np.zeros((len(ends), dim, dim))
    traces = bound_traces(facets, x * (1 - x) * (1 - 2 * x), fem.Function(grid.space), *zeros)
    s = np.polynomial.Polynomial([0, 1])
    g = (1 - s) ** 2 * (1 - 2 * s)
    expected = [
        (dim * s ** (dim - 1) * g**2).integ()(1),
        (dim * s ** (dim + 1) * g.deriv() ** 2).integ()(1),
    ]
    along = ends[..., 0] != ends[..., 1]
    assert np.abs(traces.moments[along] / expected - 1).max(initial=0) < 1e-10
    assert (np.abs(traces.heights[along] / (3**0.5 / 18) - 1.05) <= 0.05).all()


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_peak_far_narrower_than_a_facet_is_seen(dim, width):
    domain = cube(dim, 2)
    lifting = lifted(domain, fv.Dirichlet(lambda x: ufl.exp(disc(x, 0) / width**2), "bottom"))
    assert proven(lifting)
    assert 1 <= largest(lifting.sizes.norms / np.sqrt(domain.grid.volumes)) < 3
    # The harmonic extension into a half-space has the energy 1 in 2D, and this in 3D.
    assert global_norm(COMM, lifting.energy) ** 2 >= (1 if dim == 2 else (np.pi / 2) ** 1.5 * width)


def test_the_error_of_an_interpolant_of_degree_4_falls_at_its_rate(dim):
    """It is of order 4 in the gradient, in a layer of width h."""
    norms = []
    for count in (2, 4):
        domain = cube(dim, count)
        u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 4)))
        u.interpolate(lambda x: np.sin(2 * x[0] + 0.5) * np.exp(x[1]) + x[dim - 1] ** 2)
        lifting = lifted(domain, fv.Dirichlet(wave), u=u)
        assert proven(lifting)
        norms.append(global_norm(COMM, lifting.energy))
        same = lifted(domain, fv.Dirichlet(u), u=u)
        assert proven(same)
        assert largest(same.energy) < 1e-11
    assert np.log2(norms[0] / norms[1]) > 4.2


@pytest.mark.parametrize("power", [1 / 2, 2 / 3])
def test_a_singular_corner_is_bounded(power):
    case = catalog.corner(power)
    assert proven(lifted(case.problem.domain, fv.Dirichlet(case.exact)))


def test_a_root_of_the_distance_from_a_vertex_is_bounded(dim):
    assert proven(lifted(cube(dim, 2), fv.Dirichlet(lambda x: ufl.dot(x, x) ** 0.375)))


def test_the_singular_edge_of_a_wedge_is_bounded():
    def wedge(x):
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.sin(2 * ufl.atan2(x[1], x[0]))

    assert proven(lifted(cube(3, 1), fv.Dirichlet(wedge)))


def test_a_root_of_a_ramp_is_bounded():
    assert proven(lifted(cube(2, 2), fv.Dirichlet(lambda x: ramp(x[0] - 0.3, ufl) ** 0.75)))


def test_the_checkerboard_has_no_jump_at_the_cut_of_its_angle():
    case = catalog.checkerboard(100)
    assert proven(lifted(case.problem.domain, fv.Dirichlet(case.exact)))


def test_an_offset_and_map_coordinates_change_nothing(dim):
    def data(x):
        return 1e-2 * (ufl.conditional(disc(x, 0.3) > 0, disc(x, 0.3), 0) + wave(x))

    shift = ufl.as_vector([5e6] * dim)
    near = lifted(moved(cube(dim, 2), lambda x: 100 * x), fv.Dirichlet(lambda x: data(x / 100)))
    far = lifted(
        moved(cube(dim, 2), lambda x: 100 * x + 5e6),
        fv.Dirichlet(lambda x: 1500 + data((x - shift) / 100)),
    )
    assert proven(near)
    assert proven(far)
    norms = [global_norm(COMM, lifting.rough_energy) for lifting in (near, far)]
    assert norms[1] == pytest.approx(norms[0], rel=1e-2)


def sign(s):
    return s / abs(s)


JUMPS = {
    "tiny patch": lambda x: 1500 + x[0] + ufl.conditional(disc(x, 1e-5) > 0, 1e-3, 0),
    "inside facets": lambda x: sign(x[0] - 0.3),
    "by a pole": lambda x: ufl.atan(1 / (x[0] - 0.3)),
    "by a pole at vertices": lambda x: ufl.atan(1 / (x[0] - 0.5)),
    "at vertices": lambda x: sign(x[0] - 0.5),
    "between vertices": lambda x: ufl.conditional(x[0] < 0.25, ufl.sin(4 * np.pi * x[0] + 1e-4), 0),
}
CONTINUOUS = {
    "curved": lambda x: ufl.conditional(disc(x, 0.3) > 0, disc(x, 0.3), 0),
    "tiny patch": lambda x: ufl.conditional(disc(x, 1e-4) > 0, 1e8 * disc(x, 1e-4), 0),
    "steep": lambda x: ufl.tanh(1e5 * (x[0] - 0.3)),
    "a sign times its argument": lambda x: sign(x[0] - 0.5) * ufl.sin(x[0] - 0.5),
    "a step on the rim": lambda x: ufl.conditional(x[0] < 1, wave(x), 7) + sign(x[0]),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_found(dim, name):
    lifting = lifted(cube(dim, 2), fv.Dirichlet(JUMPS[name], "bottom"))
    assert not lifting.continuous
    assert np.isfinite(lifting.energy).all()


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_data_has_no_jump(dim, name):
    assert proven(lifted(distorted(dim, 2), fv.Dirichlet(CONTINUOUS[name], "bottom")))


def test_a_narrow_gap_between_two_conditions_is_a_jump():
    peak = fv.Dirichlet(lambda x: ufl.exp(-((1e4 * (x[0] - 0.3)) ** 2)), "bottom")
    assert not lifted(cube(3, 2), peak, fv.Dirichlet(0, "front")).continuous


@pytest.mark.parametrize("gap", [0, 1e-4])
def test_a_discontinuous_function_jumps_only_if_its_values_do(gap):
    domain = cube(3, 2)
    g = fem.Function(fem.functionspace(domain.mesh, ("DG", 4)))
    g.interpolate(lambda x: x[0] ** 4 + x[1] * x[2])
    x = ufl.SpatialCoordinate(domain.mesh)
    west = domain.grid.cell_function(gap * (domain.grid.x[domain.grid.cells, 0].min(axis=1) < 0.4))
    bubble = x[1] * (1 - x[1]) * (1 - 2 * x[1])
    assert lifted(domain, fv.Dirichlet(g + west * bubble, "bottom")).continuous == (not gap)


def test_regions_that_differ_along_an_edge_alone_jump():
    data = {"west": lambda x: ufl.sin(4 * np.pi * x[1]), "east": 0}
    assert not lifted(cube(3, 2, regions=HALVES), fv.Dirichlet(data, "bottom")).continuous


@pytest.mark.parametrize(
    "data", [lambda x: ufl.bessel_J(0, 3 * x[0]), lambda x: abs(x[0] - 0.3) ** 0.01]
)
def test_what_cannot_be_enclosed_is_marked(data):
    lifting = lifted(cube(2, 2), fv.Dirichlet(data))
    assert global_any(COMM, lifting.unbounded)
    assert np.isfinite(lifting.energy).all()


def test_values_at_vertices_are_limits_from_within_the_facets(dim):
    bc = fv.Dirichlet(lambda x: ufl.conditional(x[0] < 1, 2, 7) + sign(x[0]), "bottom")
    equation = fv.Problem(cube(dim, 2), bcs=[bc]).equation
    assert (dirichlet_values(equation)[equation.forest.roots] == 3).all()


def zero_of_degree(domain, degree):
    return fem.Function(fem.functionspace(domain.mesh, ("Lagrange", degree)))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_norms_of_the_polynomial_part_are_exact(dim, degree):
    domain = distorted(dim, 2)
    grid, x = domain.grid, ufl.SpatialCoordinate(domain.mesh)
    g = 1 + x[0] * x[1] ** (degree + 1 if degree > 1 else 1)
    lifting = lifted(domain, fv.Dirichlet(g, "right"), u=zero_of_degree(domain, degree))
    assert proven(lifting)
    assert largest(lifting.rough_energy) < 1e-11
    w, facets = lifting.polynomial.function(), boundary_of(grid, slice(None))
    for simplices, square, norms in [
        (cells_of(grid), ufl.grad(w) ** 2, lifting.energy),
        (cells_of(grid), w**2, lifting.sizes.norms),
        (facets, w**2, lifting.sizes.boundary_norms),
    ]:
        assert norms**2 == pytest.approx(integrals(simplices, square)[0], rel=1e-9, abs=1e-11)
    right = grid.x[grid.boundary.nodes, 0].min(axis=1) > 1 - 1e-9
    assert largest(integrals(boundary_of(grid, right), (w - g) ** 2)[0]) < 1e-22

    # It is continuous: what each cell gives a node, all give it.
    unknowns = Unknowns(grid, lifting.polynomial.degree)
    values = grid.read(w)
    highest = unknowns.halo.largest(unknowns.cells, values, -np.inf)
    assert largest(highest[unknowns.cells] - values) < 1e-13


@pytest.mark.parametrize("degree", [2, 3])
def test_the_energy_is_close_to_that_of_the_harmonic_extension(dim, degree):
    """That of `cos(k x)` is `cos(k x) cosh(k (1 - z)) / cosh(k)`, and none has less."""
    domain, k = cube(dim, 4), 4 * np.pi
    bc = fv.Dirichlet(lambda x: ufl.cos(k * x[0]), "bottom")
    lifting = lifted(domain, bc, u=zero_of_degree(domain, degree))
    assert proven(lifting)
    least = np.sqrt(k * np.tanh(k) / 2)
    assert least <= global_norm(COMM, lifting.energy) < 1.1 * least


def test_constant_data_that_is_met_costs_nothing(dim):
    domain = distorted(dim, 2)
    u = zero_of_degree(domain, 3)
    u.x.array[:] = 7
    assert largest(lifted(domain, fv.Dirichlet(7), u=u).energy) == 0
    assert largest(lifted(domain, fv.Dirichlet(7 + 1e-9), u=u).sizes.norms) > 1e-11


@pytest.mark.parametrize("name", ["at vertices", "between vertices"])
def test_a_jump_is_found_at_a_higher_degree(dim, name):
    domain = cube(dim, 2)
    u = zero_of_degree(domain, 2)
    assert not lifted(domain, fv.Dirichlet(JUMPS[name], "bottom"), u=u).continuous
    assert not lifted(domain, fv.Dirichlet(0, "bottom"), fv.Dirichlet(1, "left"), u=u).continuous


def test_smooth_boundary_data_leaves_the_bound_sharp_at_degree_3(dim):
    walls = ["left", "bottom"] + ["front", "back"] * (dim == 3)
    case = catalog.manufactured(
        distorted(dim, 2), wave, degree=12, dirichlet=walls, neumann="right", robin=(5, "top")
    )
    solution = fv.solve(case.problem, fv.Galerkin(degree=3))
    estimate, error = fv.estimate(solution), case.error(solution)
    assert estimate.guaranteed
    assert error <= estimate.total < (1.1 if dim == 2 else 1.25) * error
    assert estimate.parts["quadrature"] < 0.05 * error


@pytest.mark.parametrize("singular", [[0], [1], [0, 1]])
def test_strips_cover_their_simplex_once(dim, singular):
    """The mean of `l_a^3` is `3! k! / (k + 3)!` on a simplex of dimension k."""
    whole = boundary_of(cube(dim, 1).grid, slice(None)).whole()

    def touches(pieces):
        return pieces.corners[:, :, singular].sum(axis=2).max(axis=1) > 1 - 1e-12

    parts, widths = graded(whole, touches)
    rule = simplex.rule(dim - 1, 3)
    means = np.zeros((len(whole), dim))
    cubes = rule.weights @ (rule.points @ parts.corners) ** 3
    np.add.at(means, parts.parents, parts.shares[:, None] * cubes)
    assert means == pytest.approx(1 / 4 if dim == 2 else 1 / 10, rel=1e-13)
    assert widths.min(initial=0) < 1e-9


LINES = {
    "a root of the distance from an edge": lambda x: (x[0] ** 2 + x[1] ** 2) ** (1 / 3),
    "a root": lambda x: ufl.sqrt(x[0]),
    "a root that varies along its line": lambda x: ufl.sqrt(1 - x[0]) * (1 + x[2]),
}


@pytest.mark.parametrize("name", LINES)
def test_a_derivative_that_is_unbounded_along_mesh_edges_is_bounded(name):
    assert proven(lifted(cube(3, 3), fv.Dirichlet(LINES[name])))


def test_the_cone_over_a_singular_edge_is_above_a_dense_sampling():
    grid = cube(3, 1).grid
    outer, pairs = grid.boundary, simplex.edges(2)
    rows = np.flatnonzero(grid.x[outer.nodes][:, :, -1].max(axis=1) == 0)
    frames = np.eye(4)[np.sort(outer.corners[rows], axis=1)]
    facets = Simplices(grid, outer.cells[rows], outer.areas[rows], frames, outer.sides[rows])
    x = (frames @ grid.x[grid.cells[facets.cells]])[:, :, 0]
    middles = 4 * x[:, pairs].mean(axis=2) ** 0.75 - 2 * x[:, pairs].sum(axis=2)
    g, arms = ufl.SpatialCoordinate(grid.mesh)[0] ** 0.75, np.tile(np.eye(3), (len(rows), 1, 1))
    traces = bound_traces(facets, g, fem.Function(grid.space), x, middles, arms)
    assert not traces.unbounded.any()
    for k, own in enumerate(x):
        _, energy, peak = dense_traces(lambda points, own=own: abs(points @ own) ** 0.75, 3)
        assert energy <= traces.energies[k] <= 10 * energy
        assert peak <= traces.peaks[k]


def test_a_strip_on_which_the_data_is_not_flat_is_marked():
    assert not proven(lifted(cube(3, 1), fv.Dirichlet(lambda x: x[0] ** 0.1, "bottom")))
