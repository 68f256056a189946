"""Conditions on interior lines and surfaces."""

import math

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import HALVES, TENSORS, cube, integral, largest, moved

RIVER = {"river": lambda x: np.abs(x[0] - 0.5) < 1e-9}
SCHEMES = {
    "box": fv.VertexCentered(),
    "limited": fv.VertexCentered(upwind="limited"),
    "quadratic": fv.VertexCentered(degree=2),
    "galerkin": fv.Galerkin(),
    "mixed": fv.Mixed(),
    "two-point": fv.CellCentered(),
}
QUICK = ("box", "mixed", "two-point")
EVERY = [
    pytest.param(s, id=n, marks=() if n in QUICK else pytest.mark.long) for n, s in SCHEMES.items()
]
# With heads of 2 and 1 at the ends, each takes 2 from the left and passes on none.
KINDS = {
    "dirichlet": fv.Dirichlet(1, "river"),
    "neumann": fv.Neumann(2, "river"),
    "robin": fv.Robin(4, 0.5, "river"),
}
ENDS = [fv.Dirichlet(2, "left"), fv.Dirichlet(1, "right")]


def valley(dim=2, count=4):
    return cube(dim, count, lines=RIVER, regions=HALVES)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scheme", EVERY)
def test_a_kinked_linear_head_is_exact(scheme, kind):
    solution = fv.solve(fv.Problem(valley(), bcs=[*ENDS, KINDS[kind]]), scheme)
    assert solution.at([(0.25, 0.3), (0.75, 0.6)]) == pytest.approx([1.5, 1], abs=1e-5)
    assert solution.outflow("river") == pytest.approx(2, abs=1e-5)
    assert solution.budget().outflows["river"] == pytest.approx(2, abs=1e-5)
    assert abs(solution.outflow()) < 1e-7
    estimate = fv.estimate(solution, fv.Equilibrated(compare=False))
    assert estimate.guaranteed and estimate.total < 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_the_other_estimates_see_no_error_in_the_kink(kind):
    solution = fv.solve(fv.Problem(valley(), bcs=[*ENDS, KINDS[kind]]))
    for estimator in (fv.Residual(), fv.Equilibrated(flux="local"), fv.Equilibrated(flux="blend")):
        assert fv.estimate(solution, estimator).total < 1e-8


def kinked(x):
    """The river takes `2 cos(pi y)`, which is 4 times the value there."""
    return (ufl.sin(ufl.pi * x[0]) + abs(x[0] - 0.5) - 0.5) * ufl.cos(ufl.pi * x[1])


def kinked_source(x):
    return ufl.pi**2 * (ufl.sin(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1]) + kinked(x))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "dim, name",
    [(2, "box")]
    + [
        pytest.param(*case, marks=pytest.mark.long)
        for case in [(2, "quadratic"), (2, "mixed"), (3, "box")]
    ],
)
def test_the_bound_is_sharp(dim, name, kind):
    domain = valley(dim, 8 if dim == 2 else 4)
    river = {
        "dirichlet": fv.Dirichlet(lambda x: 0.5 * ufl.cos(ufl.pi * x[1]), "river"),
        "neumann": fv.Neumann(lambda x: 2 * ufl.cos(ufl.pi * x[1]), "river"),
        "robin": fv.Robin(4, 0, "river"),
    }[kind]
    bcs = [fv.Dirichlet(0, ["left", "right"]), river]
    solution = fv.solve(fv.Problem(domain, source=kinked_source, bcs=bcs), SCHEMES[name])
    e = solution.u - kinked(ufl.SpatialCoordinate(domain.mesh))
    square = integral(ufl.grad(e) ** 2 * ufl.dx(degree=6))
    square += (kind == "robin") * integral(4 * e**2 * domain.ds("river")(degree=6))
    estimate = fv.estimate(solution, fv.Equilibrated(compare=False))
    assert estimate.guaranteed
    assert (estimate.lower or 0) <= square**0.5 <= estimate.total <= 1.2 * square**0.5


def test_a_tag_on_the_boundary_and_inside_holds_on_both(dim):
    plain = valley(dim)
    names = plain.names | {"both": [plain.names["left"], plain.names["river"]]}
    domain = fv.Domain(plain.mesh, plain.cell_tags, plain.facet_tags, names)
    assert integral(1 * domain.ds("both")) == pytest.approx(2)
    assert integral(1 * domain.ds()) == pytest.approx(2 * dim)
    assert integral(1 * domain.ds(lambda x: x[0] < 2)) == pytest.approx(2 * dim)
    solution = fv.solve(fv.Problem(domain, bcs=[fv.Neumann(-3, "both"), fv.Dirichlet(0, "right")]))
    assert solution.outflow("both") == pytest.approx(-6)
    assert solution.at([0.0] * dim) == pytest.approx(4.5)


def test_a_line_without_a_condition_changes_nothing():
    data = {"diffusion": TENSORS[2], "velocity": (3, 1), "source": 1, "bcs": [fv.Dirichlet(0)]}
    lined, plain = (fv.solve(fv.Problem(domain, **data)) for domain in (valley(), cube(2, 4)))
    assert fv.estimate(lined).total == pytest.approx(fv.estimate(plain).total, rel=1e-6)
    assert "river" not in lined.budget().outflows
    with pytest.raises(fv.InputError, match="only interior facets without a condition"):
        lined.outflow("river")


@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
@pytest.mark.parametrize("scheme", EVERY)
def test_a_gaining_river_leaves_a_uniform_concentration(scheme, kind):
    bcs = [fv.Dirichlet(lambda x: 2 + x[1], "left"), fv.Dirichlet(1, "right"), KINDS[kind]]
    flow = fv.solve(fv.Problem(valley(), bcs=bcs))
    plume = fv.Problem(
        flow.problem.domain, velocity=flow, diffusion=0.05, bcs=[fv.Dirichlet(1, ["left", "right"])]
    )
    for problem in (plume, fv.refine(plume)):
        solution = fv.solve(problem, scheme)
        assert largest(np.abs(solution.values - 1)) < 1e-7
        assert solution.outflow("river") == pytest.approx(flow.outflow("river"))
    estimate = fv.estimate(solution, fv.Equilibrated(compare=False))
    assert estimate.guaranteed and estimate.total < 1e-6


@pytest.mark.parametrize("scheme", EVERY)
def test_a_losing_river_dilutes(scheme):
    """The flow is 1 on the left and 3 on the right; c' = c - 1/3 up to the river, and 0 beyond."""
    bcs = [fv.Neumann(-1, "left"), fv.Neumann(-2, "river"), fv.Dirichlet(0, "right")]
    flow = fv.solve(fv.Problem(cube(2, 16, lines=RIVER), bcs=bcs))
    data = {"velocity": flow, "bcs": [fv.TotalFlux(-1, "left")]}
    solution = fv.solve(fv.Problem(flow.problem.domain, **data), scheme)
    assert solution.at((0.8, 0.47)) == pytest.approx(1 / 3, abs=2e-3)
    assert solution.at((0.22, 0.47)) == pytest.approx(1 - 2 / 3 * math.exp(-0.28), abs=1e-2)
    assert abs(solution.outflow("river")) < 1e-8
    assert fv.estimate(solution, fv.Equilibrated(compare=False)).guaranteed


@pytest.mark.parametrize("h", [5.0, math.inf], ids=["robin", "dirichlet"])
def test_a_proven_interval_on_the_gain(h):
    """u = g(x) sin(pi y / 2), with g = 1 - cosh(k x) + a sinh(k x) up to the river."""
    k = math.pi / 2
    c, s = math.cosh(k / 2), math.sinh(k / 2)
    a = (2 * k * s / h + c - 1) / (2 * k * c / h + s)
    gain = 2 * (s - a * c)
    walls = [fv.Dirichlet(0, ["left", "right"])]
    source = {"source": lambda x: k**2 * ufl.sin(k * x[1])}
    if h < math.inf:
        bcs = [*walls, fv.Dirichlet(0, "bottom"), fv.Robin(h, 0, "river")]
    else:  # the river must touch no other Dirichlet part; in 1D it takes half of the source
        bcs, gain = [*walls, fv.Dirichlet(0, "river")], k / 2
    problem = fv.Problem(valley(), bcs=bcs, **source)
    goal = fv.Goal(fv.Outflow("river"))
    low, high = fv.adapt(problem, estimator=goal, rtol=4e-4, progress=False).estimate.interval
    assert low <= gain <= high and high - low < 1e-3 * gain


@pytest.mark.parametrize("scheme", EVERY)
def test_a_run_settles_on_the_steady_state(scheme):
    bcs = [*ENDS, fv.Robin(4, fv.Schedule({0: 3, 1: 0.5}), "river")]
    run = fv.evolve(fv.Problem(valley(), bcs=bcs), 3, step=0.1, scheme=scheme, progress=False)
    assert run.solution.outflow("river") == pytest.approx(2, abs=1e-4)
    assert abs(run.budget().defect) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
def test_the_bound_on_a_run(kind):
    """u = t times the kinked function."""

    river = {
        "dirichlet": fv.Dirichlet(lambda x, *, t: t * ufl.cos(ufl.pi * x[1]) / 2, "river"),
        "robin": fv.Robin(4, 0, "river"),
    }[kind]
    problem = fv.Problem(
        valley(),
        source=lambda x, *, t: kinked(x) + t * kinked_source(x),
        bcs=[fv.Dirichlet(0, ["left", "right"]), river],
    )
    run = fv.evolve(problem, 1, tol=0.1, progress=False)
    e = run.solution.u - kinked(ufl.SpatialCoordinate(run.solution.problem.domain.mesh))
    # The error grows about as t does, so its squared energy has a third of its last value as mean.
    error = integral((e**2 + ufl.grad(e) ** 2 / 3) * ufl.dx(degree=6)) ** 0.5
    assert run.estimate.guaranteed and 0.95 * error < run.estimate.total < 1.5 * error


def test_hunts_stream_depletion():
    """Hunt (1999), for a well at d = 1 with T = S = lambda = 1."""
    plan = catalog.box(48, 48, lower=(-1, -1), lines={"stream": lambda x: np.abs(x[0]) < 1e-9})
    domain = moved(plan, lambda x: 0.5 * np.sinh(5.5 * x))
    well, stream = fv.Well((1, 0), -1, radius=0.05), fv.Robin(1, 0, "stream")
    problem = fv.Problem(domain, bcs=[stream], wells=[well])
    for t in (1, 10, 100):
        a, b = math.sqrt(1 / (4 * t)), math.sqrt(t / 4)
        share = math.erfc(a) - math.exp(b**2 + 0.5) * math.erfc(a + b)
        run = fv.evolve(problem, t, step=t / 20, progress=False)
        assert -run.solution.outflow("stream") == pytest.approx(share, abs=0.01)
