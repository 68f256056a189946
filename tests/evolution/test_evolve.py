"""Where the steps land, what a run keeps, and how it ends."""

import gc
import math
import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.solvers import implicit
from helpers import COMM, HALVES, cube, largest


def evolve(problem, until=1, **options):
    return fv.evolve(problem, until, **{"progress": False} | options)


def rod(dim=2, count=4, **data):
    return fv.Problem(cube(dim, count), **{"bcs": fv.Dirichlet(1, "left")} | data)


def test_steps_land_on_times_and_changes(dim):
    """A closed box holds the integral of its source."""
    rate = fv.Schedule({0: 2, 0.1 + 0.2: -1, 0.77: 0, 5: 9})
    problem = fv.Problem(
        cube(dim, 2), source=lambda x, *, t: rate + ufl.conditional(2 * t > 1.8, 10, 0)
    )
    times = [0, 0.123, 0.3, 1]
    run = evolve(problem, step=0.25, times=times, observe={"u": [0.5] * dim})
    assert {0.123, 0.3, 0.1 + 0.2, 0.77, 0.9, 1} <= set(run.steps)
    assert np.diff(run.steps, prepend=0).max() <= 0.25 and run.estimate is None and run.converged
    assert [solution.time for solution in run.solutions] == pytest.approx(times)
    held = [solution.at([0.5] * dim) for solution in run.solutions]
    assert held == pytest.approx([0, 0.246, 0.6, 1.13])
    assert run.observed["u"] == pytest.approx(
        np.interp(run.steps, [0, 0.3, 0.77, 0.9, 1], [0, 0.6, 0.13, 0.13, 1.13])
    )


def test_a_schedule_goes_wherever_a_number_does():
    """Steps are so long that each period ends in its steady state."""
    two = fv.Schedule({0: 1, 1e9: 2})
    problem = fv.Problem(
        cube(2, 2, regions=HALVES),
        diffusion={"west": two, "east": fv.Schedule({0: 1, 1e9: lambda x: 4})},
        velocity=[0 * two, 0],
        storage=two / 2,
        bcs=[fv.Dirichlet(3 * two, "left"), fv.Robin(two, -two, "right")],
    )
    run = evolve(problem, 2e9, step=5e8, times=[1e9, 2e9])
    flows = [solution.outflow("right") for solution in run.solutions]
    assert flows == pytest.approx([4 / 2, 8 / (0.25 + 0.125 + 0.5)])


@pytest.mark.parametrize("step", [1e-4, 1e-2, 0.1, 0.3, 10])
def test_no_ringing_after_a_sudden_change(step):
    problem = rod(count=16, bcs=fv.Dirichlet(fv.Schedule({0: 1, 12 * step: 0}), "left"))
    points = {x: (x, 0.5) for x in (1 / 16, 0.25, 1)}
    run = evolve(problem, 24 * step, step=step, observe=points)
    for values in run.observed.values():
        assert np.diff(values[:12]).min() > -1e-6
        assert values.min() > -1e-6 and values.max() < 1 + 1e-6


def test_a_datum_changes_nothing(dim):
    def heads(datum):
        problem = rod(dim, bcs=fv.Dirichlet(datum + 1e-3, "left"), initial=datum)
        run = evolve(problem, step=0.05)
        assert abs(run.budget().defect) < 1e-7 * run.budget().stored
        return run.solution.values - datum

    assert heads(1e3) == pytest.approx(heads(0), abs=1e-10)


def test_a_run_goes_on_from_its_solution():
    first = evolve(rod(), 0.5, step=0.01)
    problem = fv.Problem(
        first.solution.problem.domain, bcs=fv.Dirichlet(1, "left"), initial=first.solution.u
    )
    second, whole = evolve(problem, 0.5, step=0.01), evolve(rod(), step=0.01)
    assert second.solution.at((0.7, 0.5)) == pytest.approx(whole.solution.at((0.7, 0.5)), abs=2e-4)


def test_matrices_are_reused_while_they_hold(monkeypatch):
    made, original = [], implicit.Linearization
    monkeypatch.setattr(implicit, "Linearization", lambda s: made.append(1) or original(s))
    source = fv.Schedule({k / 4: k for k in range(4)})
    evolve(rod(source=source), step=0.01)
    assert len(made) == 2
    made.clear()
    evolve(rod(diffusion=fv.Schedule({0: 1, 0.5: 7})), step=0.01)
    assert len(made) == 4


def test_memory_does_not_grow_with_the_steps():
    sizes = []

    def measure(time, _):
        if round(time * 200) in (50, 200):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        run = evolve(rod(count=24), step=1 / 200, callback=measure)
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 15 * run.solution.values.nbytes * COMM.size


def test_a_step_that_fails_is_taken_in_halves(monkeypatch):
    from fvfenicsx.schemes.transient.nodal import NodalStepper

    original = NodalStepper.advance

    def fussy(stepper, step):
        if step.weight < 5:
            raise fv.ConvergenceError("the solver did not converge")
        return original(stepper, step)

    monkeypatch.setattr(NodalStepper, "advance", fussy)
    problem = fv.Problem(cube(2, 2), content=lambda x, u: u + u**3, source=1, initial=1)
    run = evolve(problem, 8, step=4)
    assert len(run.steps) >= 16 and largest(np.abs(run.solution.values - 2)) < 1e-9


def test_a_failure_leaves_the_run_so_far():
    """The content cannot rise above 1, which the source would make it do at t = 1."""
    problem = fv.Problem(cube(2, 2), content=lambda x, u: u / (1 + u), source=1)
    with pytest.raises(fv.ConvergenceError, match="from t = ") as caught:
        evolve(problem, 2, step=0.25, times=[0.5, 2])
    run = caught.value.result
    assert not run.converged and 0.75 <= run.steps[-1] <= 1 + 1e-9 and run.times == (0.5,)
    assert run.solutions[0].at((0.5, 0.5)) == pytest.approx(1)
    assert run.budget().stored == pytest.approx(run.steps[-1])


def test_an_interrupt_on_one_rank_leaves_the_run_so_far():
    def interrupt(time, _):
        if time > 0.35 and COMM.rank == COMM.size - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        evolve(rod(), step=0.1, callback=interrupt, observe={"u": (0.5, 0.5)})
    run, short = caught.value.result, evolve(rod(), 0.4, step=0.1)
    assert "cut short" in run.reason and len(run.observed["u"]) == 4
    assert run.solution.at((0.5, 0.5)) == pytest.approx(short.solution.at((0.5, 0.5)))
    assert run.budget().stored == pytest.approx(short.budget().stored)


@pytest.mark.parametrize(
    ("upwind", "words"), [("central", "maximum principle"), ("full", "limited")]
)
def test_a_front_on_a_coarse_mesh_gets_a_notice(upwind, words):
    problem = rod(count=8, velocity=(1, 0), diffusion=1e-4)
    with pytest.warns(fv.Notice, match=words):
        evolve(problem, 0.5, step=0.02, scheme=fv.VertexCentered(upwind=upwind))


def test_the_bar_ends_full(capsys):
    fv.evolve(rod(), 1, step=0.5)
    assert ("100%" in capsys.readouterr().out) == (COMM.rank == 0)


BAD = {
    "negative": ({"storage": lambda x: x[0] - 0.1}, {}),
    "storage, the slope": ({"storage": fv.Schedule({0: 1, 0.5: -1})}, {}),
    "content falls": ({"content": lambda x, u: -u - u**3}, {}),
    "storage depends on u": ({"storage": lambda x, u: 1 + u}, {}),
    "storage depends on t": ({"storage": lambda x, *, t: 1 + t}, {}),
    "does not depend on u": ({"content": 2}, {}),
    "initial is NaN": ({"initial": lambda x: ufl.ln(x[0] - 0.5)}, {}),
    "second argument is the solution": ({"source": lambda x, t: t}, {}),
    "out of order": ({}, {"times": [0.5, 0.2]}),
    "past until": ({}, {"times": [2]}),
    "before the start": ({}, {"times": [-1]}),
    "'far' at .* outside the domain": ({}, {"observe": {"far": (2, 0.5)}}),
    "one point with 2": ({}, {"observe": {"odd": 1}}),
    "needs a step, or a tolerance": ({}, {"step": None}),
    "step is 0": ({}, {"step": 0}),
    "until is nan": ({}, {"until": np.nan}),
    "rtol is -1": ({}, {"rtol": -1}),
    "a run in time needs": ({}, {"scheme": "upwind"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_before_the_first_step(message):
    data, options = BAD[message]
    with pytest.raises(fv.InputError, match=message):
        evolve(rod(**data), callback=lambda *_: pytest.fail("it stepped"), **{"step": 1} | options)


@pytest.mark.parametrize(
    "function", [math.sin, float, lambda t: np.interp(t, [0, 1], [0, 1])], ids="abc"
)
def test_the_time_does_not_pass_for_a_number(function):
    with pytest.raises(fv.InputError, match=r"use ufl\.sin"):
        rod(source=lambda x, *, t: function(t))


def test_an_instant_is_no_problem_to_run():
    with pytest.raises(fv.InputError, match="one instant"):
        evolve(evolve(rod(), step=1).solution.problem, step=1)


def test_bad_data_is_named_with_its_time():
    with pytest.raises(fv.InputError, match=r"at t = 0\.5.*diffusion is not positive") as caught:
        evolve(rod(diffusion=fv.Schedule({0: 1, 0.5: -1})), step=0.1)
    assert caught.value.result.steps[-1] == 0.5


def test_a_callback_may_not_change_the_data():
    domain = cube(2, 2)
    source = fem.Constant(domain.mesh, 1.0)
    with pytest.raises(fv.InputError, match="callback changed"):
        problem = fv.Problem(domain, source=source)
        evolve(problem, step=0.5, callback=lambda *_: setattr(source, "value", 2))


@pytest.mark.parametrize(
    "data",
    [
        {"source": lambda x, *, t: t},
        {"bcs": fv.Dirichlet(fv.Schedule({0: 1}))},
        {"wells": fv.Well((0.5, 0.5), fv.Schedule({0: 1, 2: 0}))},
    ],
    ids=["t", "boundary", "well"],
)
def test_a_steady_call_refuses_time(data):
    for call in fv.solve, lambda problem: fv.adapt(problem, rtol=0.1):
        with pytest.raises(fv.InputError, match="depends on the time t"):
            call(rod(**data))


def test_a_steady_call_ignores_storage_and_the_initial_state():
    problem = rod(storage=-1, initial=lambda x, *, t: t, content=lambda x, u: u**2)
    assert fv.solve(problem).at((0.5, 0.5)) == pytest.approx(1)


@pytest.mark.parametrize("values", [{}, [1], {1: 2}, {"a": 1}, {np.nan: 1}], ids=str)
def test_a_bad_schedule_is_refused(values):
    with pytest.raises(fv.InputError, match="Schedule"):
        fv.Schedule(values)
