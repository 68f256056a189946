"""Units, contrast, and data that is zero, unbalanced or too narrow for the mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import HALVES, adapt_quietly, cube, integral, moved, nodal_error

SCHEMES = [
    fv.VertexCentered(),
    fv.VertexCentered("voronoi"),
    fv.Galerkin(),
    fv.CellCentered(),
    fv.Mixed(),
]


def in_units(dim, scheme, length, conductivity, level, origin=0.0, convective=False):
    """One problem in other units. Returns figures that have none."""
    domain = moved(cube(dim, 4, regions=HALVES), lambda x: length * x + origin)
    size, start, height = (fem.Constant(domain.mesh, float(v)) for v in (length, origin, level))
    k, rate = conductivity, conductivity / length**2
    spot = (
        np.array([0.7, 0.4] if dim == 2 else [[0.7, 0.4, 0.1], [0.7, 0.4, 0.9]]) * length + origin
    )
    flow = k * level * length ** (dim - 2)
    problem = fv.Problem(
        domain,
        diffusion={"west": k, "east": 5 * k},
        velocity=np.eye(dim)[0] * 9 * k / length if convective else None,
        reaction=2 * rate,
        source=3 * rate * level,
        bcs=[
            fv.Dirichlet(lambda x: height * ufl.sin((x[1] - start) / size), "left"),
            fv.Robin(2 * k / length, level, "top"),
        ],
        wells=[fv.Well(spot, flow, 0.2 * length)],
    )
    solution = fv.solve(problem, scheme)
    estimate, energy = fv.estimate(solution), np.sqrt(flow * level)
    assert estimate.guaranteed, estimate.reason
    goal = fv.estimate(solution, fv.Goal(fv.Outflow("left")))
    figures = [
        solution.outflow("left") / flow,
        estimate.total / energy,
        (estimate.lower or 0) / energy,
    ]
    figures += [goal.correction / flow, goal.interval[0] / flow, goal.interval[1] / flow]
    if scheme not in SCHEMES[3:]:
        figures += [
            fv.estimate(solution, e).total / energy for e in (fv.Residual(), fv.Averaging())
        ]
        figures.append(
            fv.estimate(solution, fv.Residual("L2")).total / (level * length ** (dim / 2))
        )
    return figures


@pytest.mark.parametrize(
    ("dim", "scheme", "convective"),
    [*((2, s, True) for s in SCHEMES), *((3, s, False) for s in SCHEMES[::4])],
    ids=repr,
)
@pytest.mark.long
def test_units_do_not_matter(dim, scheme, convective):
    expected = pytest.approx(in_units(dim, scheme, 1, 1, 1, convective=convective), rel=1e-5)
    for units in (1e-6, 1e-20, 1e5), (1e6, 1e12, 1e-9), (1e6, 1e-20, 1), (1e-6, 1e12, 1):
        assert in_units(dim, scheme, *units, convective=convective) == expected
    # There the vertices move by 1e-9, which shows in a correction that all but cancels.
    far = in_units(dim, scheme, 4, 1e-5, 100, origin=6e6, convective=convective)
    assert far == pytest.approx(expected.expected, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES[::4], ids=repr)
def test_adapt_and_its_solvers_take_the_same_path_in_any_units(scheme):
    paths = []
    for length, k in (1, 1), (2.0**-20, 2.0**-66), (2.0**20, 2.0**40):
        problem = fv.Problem(
            moved(cube(2, 4), lambda x, s=length: s * x),
            diffusion=k,
            source=k / length**2,
            bcs=[fv.Dirichlet(0)],
        )
        paths.append(
            [
                level.dofs
                for level in fv.adapt(problem, rtol=0.02, scheme=scheme, progress=False).history
            ]
        )
    assert paths[0] == paths[1] == paths[2]
    assert paths[0][-1] > 4000


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("contrast", [1e-10, 1e10])
@pytest.mark.long_in_3d
def test_a_contrast_of_1e10(dim, scheme, contrast):
    """A unit source in the weaker layer; the stronger one, an island, takes half of it or none."""
    regions = {"outer": lambda x: x[0] > -1, "inner": lambda x: abs(x[0] - 0.5) < 0.25}
    domain = cube(dim, 64 if dim == 2 else 8, regions=regions)
    problem = fv.Problem(
        domain,
        diffusion={"outer": 1, "inner": contrast},
        source=1,
        bcs=[fv.Dirichlet(0, ["left", "right"])],
    )
    solution = fv.solve(problem, scheme)
    slope = (0.5 - ufl.SpatialCoordinate(domain.mesh)[0]) / problem.equation.diffusion
    gap = ufl.grad(solution.u) - slope * ufl.unit_vector(0, dim)
    error = np.sqrt(integral(problem.equation.diffusion * gap**2 * ufl.dx))
    estimate = fv.estimate(solution)
    assert solution.imbalance() < 1e-9
    assert solution.outflow("left") == pytest.approx(0.5, rel=1e-4)
    assert estimate.guaranteed, estimate.reason
    assert (estimate.lower or 0) <= error * (1 + 1e-9)
    assert error <= estimate.total * (1 + 1e-9) <= 2 * error


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("level", [0, 7.3])
@pytest.mark.long_in_3d
def test_zero_and_constant_data_end_adapt_at_once(dim, scheme, level):
    problem = fv.Problem(cube(dim, 3), bcs=[fv.Dirichlet(level, "left")])
    estimators = [fv.Equilibrated(), fv.Goal(fv.Outflow("left"))]
    for estimator in estimators + [fv.Residual(), fv.Averaging(), fv.Residual("L2")] * (
        scheme == SCHEMES[0]
    ):
        result = fv.adapt(problem, rtol=0.01, scheme=scheme, estimator=estimator, progress=False)
        assert result.converged and len(result.history) == 1
        assert result.estimate.total <= 1e-12 * level
        assert nodal_error(result.solution.u, lambda x: level) < 1e-13


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.long_in_3d
def test_pure_neumann_flow(dim, scheme):
    def exact(x):
        return ufl.exp(x[0]) * x[1] - (np.e - 1) / 2

    case = catalog.manufactured(cube(dim, 4), exact, neumann=lambda x: x[0] > -1)
    solution = fv.solve(case.problem, scheme)
    estimate = fv.estimate(solution)
    assert integral(solution.u * ufl.dx) == pytest.approx(0, abs=1e-13)
    assert estimate.guaranteed, estimate.reason
    assert case.error(solution) <= estimate.total <= 2 * case.error(solution)
    with pytest.raises(fv.InputError, match=r"incompatible.*imbalance is -?0\.001\b"):
        fv.solve(fv.Problem(cube(dim, 4), source=1, bcs=[fv.Neumann(1.001, "left")]), scheme)


@pytest.mark.parametrize(
    ("dim", "width", "scheme"),
    [
        (2, 2e-3, SCHEMES[0]),
        (2, 2e-3, SCHEMES[4]),
        pytest.param(3, 0.015, SCHEMES[0], marks=pytest.mark.long),
    ],
    ids=repr,
)
@pytest.mark.long
def test_a_narrow_source_gives_no_false_guarantee(dim, width, scheme):
    """u is a Gaussian, of known energy, and the error is at least the difference of the norms."""

    def exact(x):
        return ufl.exp(-sum((x[k] - 0.37 - 0.11 * k) ** 2 for k in range(dim)) / (2 * width**2))

    norm, levels = np.sqrt(dim / 2 * np.pi ** (dim / 2) * width ** (dim - 2)), []

    def check(solution, estimate):
        levels.append(estimate)
        assert estimate.total >= abs(norm - solution.energy_norm())

    problem = fv.Problem(
        cube(dim, 2), source=lambda x: -ufl.div(ufl.grad(exact(x))), bcs=[fv.Dirichlet(0)]
    )
    result = adapt_quietly(problem, tol=0.4 * norm, scheme=scheme, callback=check, max_dofs=20_000)
    assert all(level.guaranteed for level in levels)
    assert result.converged and result.estimate.guaranteed
    assert result.solution.energy_norm() == pytest.approx(norm, rel=0.3)
