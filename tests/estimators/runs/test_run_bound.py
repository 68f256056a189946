"""The bound on a run, held against its true error."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from helpers import COMM, cube
from studies.frame import Frame
from studies.run_error import Truth, recorded_run, run_error
from studies.runs import RUN_KINDS, RunKind, rod, run_in_time, wave

ANY = 1e300  # as a tolerance, it keeps the mesh


def unit_frame(count, dim=2):
    return Frame(cube(dim, count), count, True, np.zeros(dim), np.eye(dim), 1.0, 1.0, 1.0)


def heat_wave(frame, boundary="dirichlet", **numbers):
    defaults = {"datum": 0, "waves": [2, 1], "frequency": 3, "phase": 0.3, "height": 0}
    unused = {"centre": [0, 0], "drift": [0, 0], "sharpness": 1, "transfer": 1}
    return wave(frame, RunKind("heat", boundary, 2, "vertex"), 1.0, **defaults | unused | numbers)


def effectivity(frame, problem, truth, until, **options):
    evolution, nodes = recorded_run(problem, until, **options)
    assert evolution.estimate.guaranteed, evolution.estimate.reason
    return evolution.estimate.total / run_error(frame, truth, nodes)


def estimate_of(problem, until=1.0, step=0.25, **options):
    return recorded_run(problem, until, step=step, tol=ANY, **options)[0].estimate


def test_moving_boundary_data_is_bounded_sharply_whatever_the_datum():
    frame = unit_frame(4)
    low, high = (heat_wave(frame, datum=datum) for datum in (0, 1000))
    assert 1 <= effectivity(frame, *low, 0.5, step=0.0625, tol=ANY) <= 1.5
    low, high = (estimate_of(problem, 0.5) for problem, _ in (low, high))
    assert high.total == pytest.approx(low.total, rel=1e-3)
    assert high.reference == pytest.approx(low.reference, rel=1e-6)


@pytest.mark.parametrize(
    "scheme",
    [fv.VertexCentered(), pytest.param(fv.Mixed(), marks=pytest.mark.long)],
    ids=["vertex", "mixed"],
)
def test_a_rod_whose_end_jumps_twice(scheme):
    frame = unit_frame(4)
    problem, truth = rod(frame, 1.0, {0: 1.0, 0.4: -0.5})
    evolution, nodes = recorded_run(problem, 1.0, step=0.04, tol=ANY, scheme=scheme)
    estimate = evolution.estimate
    assert estimate.guaranteed
    assert run_error(frame, truth, nodes) <= estimate.total
    assert list(estimate.parts) == ["initial", "space", "time", "data", "solver"]
    squares = estimate.indicators.x.array[: frame.domain.grid.count] ** 2
    assert COMM.allreduce(squares.sum()) == pytest.approx(estimate.total**2)


def test_where_space_is_exact_the_bound_falls_with_the_square_of_the_step():
    """u = sin(3 t), with no flux through the boundary: only the storage sees its error."""
    frame, truth = unit_frame(2), Truth(lambda y, t: np.sin(3 * t) + 0 * y[0])
    problem = fv.Problem(frame.domain, source=lambda x, *, t: 3 * ufl.cos(3 * t))
    totals = []
    for step in 0.1, 0.05:
        evolution, nodes = recorded_run(problem, 1.0, step=step, tol=ANY)
        assert evolution.estimate.guaranteed
        assert run_error(frame, truth, nodes) <= evolution.estimate.total
        assert evolution.estimate.reference == pytest.approx(0.5, rel=0.1)
        totals.append(evolution.estimate.total)
    assert np.log2(totals[0] / totals[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("where", ["source", "neumann", "dirichlet"])
def test_data_that_vanishes_at_every_step_is_not_missed(where):
    """The steps compute 0. The truth has the mean `(1 - cos(8 pi t)) / (8 pi)`, or more energy."""

    def hidden(x, *, t):
        return ufl.sin(8 * np.pi * t)

    def hidden_inflow(x, *, t):
        return -(ufl.sin(4 * np.pi * t) ** 2)

    frame = unit_frame(2)
    if where == "source":
        problem = fv.Problem(frame.domain, source=hidden, reaction=1)
        # u' + u = sin(w t) has the amplitude 1 / hypot(1, w)
        least = 0.9 / np.hypot(1, 8 * np.pi) / np.sqrt(2)
    elif where == "neumann":
        problem, least = fv.Problem(frame.domain, bcs=[fv.Neumann(hidden_inflow, "left")]), 0.5
    else:  # between a moving end and a fixed one, the gradient is at least their difference
        bcs = [fv.Dirichlet(hidden, "left"), fv.Dirichlet(0, "right")]
        problem, least = fv.Problem(frame.domain, bcs=bcs), np.sqrt(0.5)
    estimate = estimate_of(problem)
    assert estimate.guaranteed
    assert estimate.total >= least


def test_a_new_storage_scales_the_error_so_far():
    """The mesh misses the initial wave, and a tiny diffusion leaves it as it is."""
    frame = unit_frame(2)
    options = {"diffusion": 1e-9, "initial": lambda x: ufl.sin(4 * np.pi * x[0])}
    storage = fv.Schedule({0: 1, 0.5: 100})
    problem = fv.Problem(frame.domain, storage=storage, **options)
    truth = Truth(lambda y, t: np.sin(4 * np.pi * y[0]), lambda y, t: 100, lambda y, t: 1e-9)
    assert 0.999 <= effectivity(frame, problem, truth, 1.0, step=0.25, tol=ANY) <= 1.1


WITHHELD = {
    "nonlinear": {"diffusion": lambda x, u: 1 + u**2},
    "storage rises from 0": {"storage": fv.Schedule({0: 0, 0.5: 1})},
    "may be negative during a step": {"reaction": lambda x, *, t: ufl.cos(8 * np.pi * t)},
    "no radius": {"wells": [fv.Well((0.4, 0.3), 1.0)]},
    "change in time cannot be enclosed": {
        "bcs": [fv.Dirichlet(lambda x, *, t: ufl.conditional(ufl.sin(5 * t) > 0.5, 1, 0))]
    },
}


@pytest.mark.parametrize("reason", WITHHELD)
def test_what_is_not_proven_says_why(reason):
    problem = fv.Problem(cube(2, 3), **{"source": 1, "bcs": [fv.Dirichlet(0)]} | WITHHELD[reason])
    estimate = estimate_of(problem)
    assert not estimate.guaranteed
    assert reason in estimate.reason
    assert 0 < estimate.total < np.inf
    assert estimate.singular == (reason == "no radius")


@pytest.mark.parametrize(
    "estimator", [fv.Equilibrated(), fv.Goal(fv.Outflow("left"))], ids=["norm", "goal"]
)
def test_an_instant_alone_has_no_guarantee(estimator):
    problem = fv.Problem(cube(2, 3), source=1, bcs=[fv.Dirichlet(0, "left")])
    estimate = fv.estimate(fv.evolve(problem, 1.0, step=0.5, progress=False).solution, estimator)
    assert not estimate.guaranteed
    assert "Evolution.estimate" in estimate.reason


def test_a_state_at_rest_has_no_error():
    domain = cube(2, 3)
    start = fem.Function(domain.grid.space)
    start.interpolate(lambda x: 1 - x[0])
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    assert estimate_of(fv.Problem(domain, bcs=bcs, initial=start)).total < 1e-8


@pytest.mark.long
@pytest.mark.parametrize(("degree", "rtol"), [(1, 0.2), (2, 0.03)])
def test_the_heat_equation_is_bounded_within_a_half(degree, rtol):
    frame, scheme = unit_frame(3), fv.VertexCentered(degree=degree)
    assert 1 <= effectivity(frame, *heat_wave(frame), 0.25, rtol=rtol, scheme=scheme) <= 1.5


SAMPLE = {
    "runs-heat-neumann-2-galerkin": 3,
    "runs-heat-robin-2-cell": 1,
    "runs-flow-dirichlet-2-galerkin": 2,
    "runs-dry-both-2-vertex": 1,
    "runs-tide-robin-2-galerkin": 1,
    "runs-rod-both-3-galerkin": 2,
}


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLE)
def test_no_claim_on_a_run_is_false(name):
    """A sample. `python -m studies runs`, in `tests`, runs them all."""
    (kind,) = (kind for kind in RUN_KINDS if str(kind) == name)
    outcome = run_in_time(kind, 2, SAMPLE[name])
    assert not outcome.false + outcome.withheld, str(outcome)
