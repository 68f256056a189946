"""`load` gives back what `save` was given."""

import functools
from dataclasses import fields, replace

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from savings import by_cell, refined, same_functions, walled

import fvfenicsx as fv
from helpers import COMM, HALVES, adapt_quietly, cube
from polynomials import power


def assert_same_estimate(found, given, domains):
    for field in fields(fv.Estimate):
        new, old = getattr(found, field.name), getattr(given, field.name)
        if field.name == "local_parts":
            assert list(new) == list(old)
            assert all(same_functions(domains, new[name], old[name]) for name in old)
        else:
            assert (
                same_functions(domains, new, old) if isinstance(old, fem.Function) else new == old
            )


def test_every_level_comes_back(dim, folder):
    result = refined(dim)
    fv.save(result, folder / "run.pvd", levels="all")
    for number, (solution, estimate) in enumerate(result.levels):
        saved = fv.load(folder / "run.pvd", level=number)
        domains = saved.domain, solution.problem.domain
        assert same_functions(domains, saved.u, solution.u)
        assert_same_estimate(saved.estimate, estimate, domains)
        assert (saved.level, saved.time, saved.times) == (number, None, ())
    assert (saved.history, saved.converged) == (result.history, False)
    assert saved.reason == result.reason and saved.estimate.guaranteed
    assert fv.load(folder / "run.pvd").level == number > 0
    assert fv.load(folder / "run.pvd", level=-2).level == number - 1


def test_a_goal_keeps_its_interval_and_its_parts(folder):
    goal = fv.Goal(fv.Outflow("right"))
    result = adapt_quietly(refined(2).levels[0][0].problem, estimator=goal, max_dofs=10)
    fv.save(result, folder / "goal.pvd")
    saved = fv.load(folder / "goal.pvd")
    assert saved.estimate.interval and saved.estimate.local_parts
    domains = saved.domain, result.solution.problem.domain
    assert_same_estimate(saved.estimate, result.estimate, domains)


def test_an_unproven_estimate_stays_unproven(folder):
    estimate = replace(refined(2).estimate, total=np.inf, guaranteed=False, reason='a <b> & "c"')
    fv.save(replace(refined(2), estimate=estimate), folder / "run.pvd")
    found = fv.load(folder / "run.pvd").estimate
    assert (found.total, found.guaranteed, found.reason) == (np.inf, False, 'a <b> & "c"')


@pytest.mark.parametrize("cut", [False, True], ids=["tagged", "cut"])
def test_tags_names_and_walls(dim, cut, folder):
    domain = walled(dim).cut("wall") if cut else walled(dim)
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    solution = fv.solve(fv.Problem(domain, bcs=bcs))
    fv.save(solution, folder / "wall.pvd")
    saved = fv.load(folder / "wall.pvd")
    assert saved.domain.names == domain.names
    assert saved.domain.grid.nodes.total == domain.grid.nodes.total
    assert (saved.estimate, saved.history, saved.converged) == (None, (), None)
    for tags in "cell_values", "facet_values":
        tables = [by_cell(each, getattr(each, tags)) for each in (saved.domain, domain)]
        assert np.array_equal(*tables)
    again = fv.solve(fv.Problem(saved.domain, bcs=bcs))
    assert again.outflow("right") == pytest.approx(solution.outflow("right"), rel=1e-9)
    assert (again.outflow("right") < 0.9) == cut


@pytest.mark.parametrize(
    ("dimension", "degree", "variant"),
    [(2, 2, "gll_warped"), (2, 4, "gll_warped"), (3, 3, "gll_warped"), (2, 3, "equispaced")],
)
def test_a_polynomial_keeps_its_degree(dimension, degree, variant, folder):
    mesh = cube(dimension, 2).mesh
    element = basix.ufl.element("P", mesh.basix_cell(), degree, basix.LagrangeVariant[variant])
    u = fem.Function(fem.functionspace(mesh, element))
    u.interpolate(power(degree))
    fv.save(fv.as_solution(fv.Problem(mesh, bcs=[fv.Dirichlet(0)]), u), folder / "u.pvd")
    saved = fv.load(folder / "u.pvd")
    points = np.random.default_rng(0).random((20, dimension))
    assert saved.at(points) == pytest.approx(power(degree)(points.T), abs=1e-13)
    nodes = saved.u.function_space.tabulate_dof_coordinates().T  # with the ghosts
    assert saved.u.x.array == pytest.approx(power(degree)(nodes), abs=1e-13)
    assert (saved.domain.cell_tags, saved.domain.facet_tags, saved.domain.names) == (None, None, {})


def test_a_broken_quadratic_and_its_flux(dim, folder):
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    problem = fv.Problem(cube(dim, 2, regions=HALVES), diffusion={"west": 1, "east": 3}, bcs=bcs)
    solution = fv.solve(problem, fv.Mixed())
    fv.save(solution, folder / "mixed.pvd")
    saved = fv.load(folder / "mixed.pvd")
    assert saved.u.ufl_element() == solution.u.ufl_element()
    assert same_functions((saved.domain, problem.domain), saved.u, solution.u)
    assert np.allclose(saved.flux.x.array.reshape(-1, dim), 1.5 * np.eye(dim)[0], atol=1e-9)


@functools.cache
def rising():
    """u = 3 t."""
    observe = dict.fromkeys(['=a & "b" <$c>', "Süd 井", -5], (0.3, 0.4))
    problem = fv.Problem(cube(2, 2), source=3)
    return fv.evolve(problem, 1, step=0.25, times=[0, 1 / 3], observe=observe, progress=False)


def test_a_run_comes_back_at_each_time(folder):
    fv.save(rising(), folder / "run.pvd")
    for time, expected in (None, 1), (0, 0), (0.333333333333, 1 / 3):
        saved = fv.load(folder / "run.pvd", time=time)
        assert (saved.time, saved.times, saved.level) == (expected, (0, 1 / 3, 1), None)
        assert saved.at((0.2, 0.7)) == pytest.approx(3 * expected)
    assert list(saved.observed) == list(rising().observed) and saved.converged
    assert np.array_equal(saved.steps, rising().steps)
    assert saved.observed[-5] == pytest.approx(3 * saved.steps)
    assert len(list(folder.glob("*/mesh*"))) == COMM.size
    fv.save(rising().solutions[1], folder / "one.pvd")
    assert fv.load(folder / "one.pvd").time == 1 / 3


def test_what_a_file_does_not_hold_is_named(folder):
    fv.save(rising(), folder / "run.pvd")
    fv.save(refined(2), folder / "last.pvd")
    last = len(refined(2).history) - 1
    for name, options, message in [
        ("run", {"time": 0.5}, "time is 0.5, but it holds the times 0, 0.333333333333, 1"),
        ("run", {"time": np.nan}, "time is nan"),
        ("run", {"level": 0}, "level is 0, but it holds the times"),
        ("run", {"level": 0, "time": 0}, "not both"),
        ("last", {"level": 0}, f'holds the level {last}; .*levels="all"'),
        ("last", {"level": "all"}, "level is 'all'"),
        ("last", {"time": 0}, "time is 0, but it holds the level"),
        ("last", {"comm": 1}, "comm is 1.*keywords"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            fv.load(folder / f"{name}.pvd", **options)


def test_a_nonlinear_solve_starts_from_a_saved_solution(folder):
    def problem(domain):
        return fv.Problem(domain, diffusion=lambda x, u: 1 + u**2, source=20, bcs=[fv.Dirichlet(0)])

    first = fv.solve(problem(cube(2, 4)))
    fv.save(first, folder / "first.pvd")
    saved = fv.load(folder / "first.pvd")
    again = fv.solve(problem(saved.domain), guess=saved.u)
    assert len(again.residuals) <= 1 < len(first.residuals)
    assert again.at((0.4, 0.5)) == pytest.approx(first.at((0.4, 0.5)), rel=1e-8)


def pumped(domain, start=0.0, initial=0, **data):
    """The problem whose clock shows `start` at t = 0."""
    source = fv.Schedule({time - start: rate for time, rate in {0: 8, 0.1: -3, 0.15: 1}.items()})
    return fv.Problem(domain, source=source, initial=initial, bcs=[fv.Dirichlet(0)], **data)


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("dimension", "scheme", "data"),
    [
        (2, fv.VertexCentered(), {}),
        (2, fv.CellCentered(), {}),
        long(3, fv.VertexCentered(), {}),
        long(2, fv.Mixed(), {}),
        long(2, fv.VertexCentered(degree=3), {}),
        long(2, fv.VertexCentered(upwind="limited"), {"velocity": (30, 10)}),
    ],
    ids=repr,
)
def test_a_run_continues_exactly_from_a_sudden_change(dimension, scheme, data, folder):
    options = {"step": 0.0125, "scheme": scheme, "progress": False}
    whole = fv.evolve(pumped(cube(dimension, 4), **data), 0.2, times=[0.1], **options)
    fv.save(whole, folder / "run.pvd")
    saved = fv.load(folder / "run.pvd", time=0.1)
    rest = fv.evolve(pumped(saved.domain, saved.time, saved.u, **data), 0.1, **options)
    points = np.random.default_rng(0).random((20, dimension))
    assert rest.solution.at(points) == pytest.approx(whole.solution.at(points), abs=1e-9)


@pytest.mark.long
def test_between_changes_it_continues_to_second_order_in_the_step(folder):
    def problem(domain, start=0.0, initial=0):
        def source(x, *, t):
            return ufl.sin(10 * (t + start))

        return fv.Problem(domain, source=source, initial=initial, bcs=[fv.Dirichlet(0)])

    differences = []
    for step in 0.01, 0.005:
        whole = fv.evolve(problem(cube(2, 4)), 0.2, step=step, times=[0.1], progress=False)
        fv.save(whole.solutions[0], folder / "half.pvd")
        saved = fv.load(folder / "half.pvd")
        rest = fv.evolve(problem(saved.domain, saved.time, saved.u), 0.1, step=step, progress=False)
        differences.append(abs(rest.solution.at((0.5, 0.5)) / whole.solution.at((0.5, 0.5)) - 1))
    assert differences[1] < differences[0] / 3 < 1e-3


@pytest.mark.long
def test_thin_wells_regain_their_detail_in_the_next_run(folder):
    def problem(domain, start=0.0, initial=0):
        rate = fv.Schedule({-start: -1, 0.1 - start: -2})
        wells = [fv.Well((0.52, 0.47), rate, radius=1e-3)]
        return fv.Problem(domain, wells=wells, initial=initial, bcs=[fv.Dirichlet(0)])

    options = {"step": 0.025, "observe": {"bore": (0.52, 0.47)}, "progress": False}
    whole = fv.evolve(problem(cube(2, 8)), 0.2, times=[0.1], **options)
    fv.save(whole, folder / "well.pvd")
    saved = fv.load(folder / "well.pvd", time=0.1)
    with pytest.warns(fv.Notice, match="thin wells"):
        assert saved.at((0.52, 0.47)) > whole.solutions[0].at((0.52, 0.47)) + 0.1
    rest = fv.evolve(problem(saved.domain, saved.time, saved.u), 0.1, **options)
    assert rest.observed["bore"] == pytest.approx(saved.observed["bore"][4:], rel=1e-8)
