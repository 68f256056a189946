"""Every scheme in time: its orders, its conservation and its initial state."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import HALVES, cube, distorted, integral, l2_error, largest, rate

SCHEMES = {
    "donald": fv.VertexCentered(),
    "voronoi": fv.VertexCentered("voronoi"),
    "galerkin": fv.Galerkin(),
    "mixed": fv.Mixed(),
    "two-point": fv.CellCentered(),
    "box2": fv.VertexCentered(degree=2),
    "box3": fv.VertexCentered(degree=3),
    "box4": fv.VertexCentered(degree=4),
    "galerkin4": fv.Galerkin(degree=4),
    "galerkin2": fv.Galerkin(degree=2),
}
QUICK = {("donald", 2), ("donald", 3), ("mixed", 2), ("two-point", 2), ("box2", 2)}
CASES = [
    pytest.param(
        scheme, dim, id=f"{name}-{dim}D", marks=[pytest.mark.long] * ((name, dim) not in QUICK)
    )
    for name, scheme in SCHEMES.items()
    for dim in (2, 3)
    if (name, dim)
    not in {
        ("galerkin4", 2),
        ("galerkin4", 3),
        ("box4", 3),
        ("box3", 3),
        ("two-point", 3),
        ("voronoi", 3),
    }
]


def evolve(problem, until, step, scheme=SCHEMES["donald"], **options):
    return fv.evolve(problem, until, step=step, scheme=scheme, progress=False, **options)


@pytest.mark.parametrize(("scheme", "dim"), CASES)
def test_second_order_in_time_and_a_closed_budget(scheme, dim):
    """Every scheme is exact in space for a solution that is the same everywhere."""
    problem = fv.Problem(
        cube(dim, 2),
        storage=2,
        reaction=1,
        source=lambda x, *, t: ufl.sin(3 * t) + 6 * ufl.cos(3 * t),
        bcs=fv.Dirichlet(lambda x, *, t: ufl.sin(3 * t), "left"),
    )
    runs = [evolve(problem, 1, step, scheme) for step in (1 / 48, 1 / 96)]
    assert rate([abs(run.solution.at([0.8] * dim) - np.sin(3)) for run in runs]) > 1.85
    budget = runs[1].budget()
    assert budget.stored == pytest.approx(2 * np.sin(3), abs=0.02)
    assert budget.source == pytest.approx((1 - np.cos(3)) / 3 + 2 * np.sin(3), abs=0.02)
    assert abs(budget.defect) < 1e-10 and runs[1].solution.imbalance() < 1e-9
    assert abs(runs[1].solution.budget().defect) < 1e-9
    assert runs[1].solution.budget().stored == pytest.approx(6 * np.cos(3), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("donald", 2),
        ("mixed", 2),
        ("two-point", 2),
        ("galerkin2", 3),
        ("box3", 4),
        ("galerkin4", 5),
    ],
)
def test_the_order_in_space(name, order):
    """The formula is exact in time for a solution that is linear in t."""

    def exact(x, t):
        return (1 + t) * ufl.sin(x[0] + 2 * x[1])

    def source(x, *, t):
        return (6 + 5 * t) * exact(x, 0) + (1 + t) * ufl.cos(x[0] + 2 * x[1])

    errors = []
    for count in 4, 8:
        walls = fv.Dirichlet(lambda x, *, t: exact(x, t))
        data = {"source": source, "initial": lambda x: exact(x, 0), "velocity": (1, 0)}
        run = evolve(fv.Problem(cube(2, count), bcs=walls, **data), 0.2, 0.05, SCHEMES[name])
        errors.append(l2_error(run.solution, lambda x: exact(x, 0.2)))
    assert rate(errors) > order - 0.25


@pytest.mark.parametrize("name", ["donald", "mixed", "box2"])
def test_a_region_without_storage_follows_at_once(name):
    """It is then a resistance, through which the other half fills: u'(1/2) = 2 (u - 1)."""
    problem = fv.Problem(
        cube(2, 2, regions=HALVES),
        storage={"west": 0, "east": 1},
        diffusion={"west": 1, "east": 1e8},
        bcs=fv.Dirichlet(1, "left"),
    )
    run = evolve(problem, 0.25, 0.005, SCHEMES[name])
    filled = 1 - np.exp(-1)
    found = run.solution.at([(0.75, 0.5), (0.25, 0.5)])
    assert found == pytest.approx([filled, (1 + filled) / 2], rel=1e-3)
    assert run.budget().outflows["left"] == pytest.approx(-run.budget().stored, rel=1e-6)


@pytest.mark.parametrize("name", ["donald", "mixed", "box2"])
def test_an_initial_patch_inside_cells_keeps_its_mass(name):
    def patch(x):
        return ufl.conditional((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2 < 0.05**2, 7, 0)

    run = evolve(fv.Problem(distorted(2, 3), initial=patch), 10, 2, SCHEMES[name])
    assert integral(run.solution.u * ufl.dx) == pytest.approx(7 * np.pi * 0.05**2, rel=1e-4)


@pytest.mark.parametrize("name", ["donald", pytest.param("box2", marks=pytest.mark.long)])
def test_a_nonlinear_content_is_conserved(name, dim):
    """A closed box with a unit source holds `u + u^3 = 2 + t`."""
    problem = fv.Problem(cube(dim, 2), content=lambda x, u: u + u**3, source=1, initial=1)
    run = evolve(problem, 8, 2, SCHEMES[name])
    assert largest(np.abs(run.solution.values - 2)) < 1e-9
    assert run.budget().stored == pytest.approx(8, rel=1e-10)


def test_a_linear_content_is_a_storage_and_cell_schemes_refuse_any_other():
    problem = fv.Problem(cube(2, 2), content=lambda x, u: 4 * u + 1, source=1)
    assert evolve(problem, 2, 1, fv.Mixed()).solution.at((0.3, 0.4)) == pytest.approx(0.5)
    with pytest.raises(fv.InputError, match="nonlinear in u"):
        evolve(fv.Problem(cube(2, 2), content=lambda x, u: u**3 + u), 1, 1, fv.Mixed())


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_computed_flow_drives_the_transport(dim):
    domain, where = cube(dim, 3), (0.5, 0.5) if dim == 2 else ((0.5, 0.5, 0), (0.5, 0.5, 1))
    ends = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    flow = fv.solve(fv.Problem(domain, bcs=ends, wells=fv.Well(where, 0.5, 0.2)))
    spill = fv.Well(where, 0.5, 0.2, concentration=fv.Schedule({0: 3, 0.25: 0}))
    budget = evolve(fv.Problem(domain, velocity=flow, wells=spill), 1, 0.1).budget()
    assert budget.wells[0] == pytest.approx(0.5 * 3 * 0.25)
    assert budget.stored + sum(budget.outflows.values()) == pytest.approx(budget.wells[0])


def test_the_limiter_follows_a_wells_schedule():
    well = fv.Well((0.3, 0.5), 0.01, 0.1, concentration=fv.Schedule({0: 1, 0.2: 0}))
    problem = fv.Problem(cube(2, 6), diffusion=0.01, velocity=(1, 0), wells=well)
    budget = evolve(problem, 0.5, 0.1, fv.VertexCentered(upwind="limited")).budget()
    assert budget.wells[0] == pytest.approx(0.002) and abs(budget.defect) < 1e-11


def test_a_source_that_moves_through_the_cells_delivers_its_rate():
    def torch(x, *, t):
        return ufl.exp(-((x[0] - 0.2 - 0.5 * t) ** 2 + (x[1] - 0.5) ** 2) / 1e-4)

    run = evolve(fv.Problem(cube(2, 3), source=torch), 1, 0.2)
    assert run.budget().stored == pytest.approx(np.pi * 1e-4, rel=1e-4)
