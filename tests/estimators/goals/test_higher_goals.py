"""Goals at degree 2 and above, and intervals that the lower bounds narrow."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, HALVES, adapt_quietly, cube, distorted, integral, rate, wave

MEAN = fv.Goal(lambda u, domain: u * domain.dx())
BOX = fv.VertexCentered(degree=2)
LONG = pytest.mark.long


def holds(estimate, exact):
    assert estimate.guaranteed, estimate.reason
    assert estimate.interval[0] <= exact <= estimate.interval[1]
    return estimate


def ratio(estimate, exact):
    return estimate.correction / (exact - estimate.value)


def channel(domain, **data):
    """The dual solutions are smooth, as the Dirichlet ends meet Neumann sides at right angles."""
    sides = ["bottom", "top"] + ["front", "back"] * (domain.grid.dim == 3)
    return catalog.manufactured(domain, wave, dirichlet=["left", "right"], neumann=sides, **data)


def exact_value(case, functional):
    domain = case.problem.domain
    u = wave(ufl.SpatialCoordinate(domain.mesh))
    if isinstance(functional, fv.Outflow):
        flux = case.problem.equation.at(u).flux(u)
        form = ufl.dot(flux, ufl.FacetNormal(domain.mesh)) * domain.ds(functional.on)
    else:
        form = functional(u, domain)
    rule = {"quadrature_degree": 16}
    return integral(ufl.Form([part.reconstruct(metadata=rule) for part in form.integrals()]))


def fast(x):
    return 300, 0


def weighted(u, domain):
    return ufl.cos(np.pi * ufl.SpatialCoordinate(domain.mesh)[1]) * u * domain.dx()


@pytest.mark.parametrize(
    "scheme",
    [
        BOX,
        pytest.param(fv.VertexCentered(degree=3), marks=LONG),
        pytest.param(fv.Galerkin(degree=4), marks=LONG),
    ],
    ids=["box 2", "box 3", "Galerkin 4"],
)
def test_the_width_falls_at_twice_the_degree(scheme):
    widths = []
    for count in (4, 8) if scheme.degree < 4 else (2, 4):  # finer meshes reach round-off
        case = channel(cube(2, count))
        exact, solution = exact_value(case, weighted), fv.solve(case.problem, scheme)
        estimate = holds(fv.estimate(solution, fv.Goal(weighted)), exact)
        widths.append(estimate.total)
    assert rate(widths) > 2 * scheme.degree - 0.3
    assert ratio(estimate, exact) == pytest.approx(1, abs=0.1 if count == 8 else 0.25)


@pytest.mark.parametrize(
    ("dim", "data"),
    [
        (2, {}),
        pytest.param(2, {"velocity": lambda x: (3, 0), "reaction": 1}, marks=LONG),
        pytest.param(2, {"velocity": fast, "reaction": 1}, marks=LONG),
        pytest.param(2, {"diffusion": lambda x: 1 + 30 * x[1] ** 2, "reaction": 3}, marks=LONG),
        pytest.param(3, {"reaction": 3}, marks=LONG),
    ],
    ids=["plain", "convection", "dominant convection", "varying", "3D"],
)
def test_an_outflow(dim, data):
    case, outflow = channel(distorted(dim, 6 - dim), **data), fv.Outflow("right")
    exact, solution = exact_value(case, outflow), fv.solve(case.problem, BOX)
    estimate = holds(fv.estimate(solution, fv.Goal(outflow)), exact)
    assert estimate.value == solution.outflow("right")
    if not data:  # z = x is found exactly, which leaves what the lifting cannot follow
        assert estimate.total < 1e-6
    if data.get("velocity") is not fast:  # which leaves the dual solution's layer unresolved
        assert ratio(estimate, exact) == pytest.approx(1, abs=0.2)


def test_a_point_value():
    solution, point = fv.solve(channel(cube(2, 8)).problem, BOX), (0.41, 0.57)
    estimate = fv.estimate(solution, fv.Goal(fv.PointValue(point)))
    assert estimate.value == solution.at(point)
    assert ratio(estimate, float(wave(point))) == pytest.approx(1, abs=0.1)


def test_the_cells_corrections_fall_as_the_error_does():
    """Fluxes that cancel between neighbours would leave their unsigned sum of first order."""
    goal = fv.Goal(fv.PointValue((0.41, 0.57)))
    solutions = (fv.solve(channel(cube(2, count)).problem, BOX) for count in (8, 16))
    corrections = (fv.estimate(solution, goal).indicators for solution in solutions)
    counts = ((own, own.function_space.dofmap.index_map.size_local) for own in corrections)
    assert rate([COMM.allreduce(np.abs(own.x.array[:n]).sum()) for own, n in counts]) > 1.7


@LONG
@pytest.mark.parametrize(
    "functional", [fv.Outflow("left"), lambda u, domain: u**3 * domain.dx()], ids=["flow", "cube"]
)
def test_a_nonlinear_problem_whose_dirichlet_parts_touch(functional):
    case = catalog.manufactured(cube(2, 6), wave, diffusion=lambda x, u: 1 + u**2)
    estimate = fv.estimate(fv.solve(case.problem, BOX), fv.Goal(functional))
    assert ratio(estimate, exact_value(case, functional)) == pytest.approx(1, abs=0.1)


@LONG
def test_pure_neumann_flow_and_a_well():
    """u = cos(pi x) has mean zero; and the lever rule gives a well's share of an outflow."""
    flow = fv.Problem(cube(2, 4, regions=HALVES), source=lambda x: np.pi**2 * ufl.cos(np.pi * x[0]))
    west = fv.Goal(lambda u, domain: u * domain.dx("west"))
    assert holds(fv.estimate(fv.solve(flow, BOX), west), 1 / np.pi).total < 1e-4
    wells, bcs = [fv.Well((0.37, 0.6), 2, 0.05)], [fv.Dirichlet(0, ["left", "right"])]
    solution = fv.solve(fv.Problem(cube(2, 4), bcs=bcs, wells=wells), BOX)
    holds(fv.estimate(solution, fv.Goal(fv.Outflow("right"))), 2 * 0.37)


@LONG
def test_seven_digits_on_the_l_shape_with_few_unknowns():
    result = adapt_quietly(
        catalog.unit_load("l_shape", 2).problem,
        scheme=fv.VertexCentered(degree=3),
        estimator=MEAN,
        rtol=1e-6,
        callback=lambda _, estimate: holds(estimate, 0.2140758027),
    )
    assert result.converged and result.solution.dofs < 30_000


def test_lower_bounds_narrow_the_interval():
    """The dual problem is the primal one, so without them the width is the bound's square."""
    solution = fv.solve(catalog.unit_load("square", 16).problem)
    estimate = holds(fv.estimate(solution, MEAN), 0.0351442537388)
    assert 2 * estimate.total < 0.1 * fv.estimate(solution).total ** 2


@LONG
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("seed", range(8))
def test_intervals_of_polynomial_solutions(seed, degree):
    """Polynomial data leaves little oscillation, so both ends come close to the exact value."""
    random, domain = np.random.default_rng(seed), distorted(2, 1 + seed % 4, seed)
    a, b = (fem.Constant(domain.mesh, random.normal(size=3)) for _ in range(2))
    root, x = random.normal(size=(2, 2)), ufl.SpatialCoordinate(domain.mesh)

    def exact(x):
        return x[0] * (1 - x[0]) * (a[0] + a[1] * x[0] + a[2] * x[1]) ** (degree - 1)

    case = catalog.manufactured(
        domain,
        exact,
        dirichlet=["left", "right"],
        neumann=["bottom"],
        robin=(fem.Constant(domain.mesh, 10 ** random.uniform(-3, 1)), "top"),
        diffusion=root @ root.T + 0.1 * np.eye(2),
        reaction=10 ** random.uniform(-3, 1),
    )
    weight = b[0] + b[1] * x[0] + b[2] * x[1]
    solution = fv.solve(case.problem, fv.VertexCentered(degree=degree))
    estimate = fv.estimate(solution, fv.Goal(lambda u, domain: weight * u * domain.dx()))
    holds(estimate, integral(weight * exact(x) * ufl.dx))


def test_the_papers_split_needs_degree_1():
    with pytest.raises(fv.InputError, match="needs degree 1"):
        fv.nonconformity(fv.solve(channel(cube(2, 2)).problem, BOX), MEAN)
