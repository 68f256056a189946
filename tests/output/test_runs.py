"""Files and plots of a run in time."""

import csv
import functools
from dataclasses import replace

import numpy as np
import pytest
import pyvista

import fvfenicsx as fv
from helpers import COMM, cube

NAMES = ["a, b", 'the "deep" one', "Brunnen Süd", "=1+1", "_hidden", r"$\oops$", "time", -5]


def rising(dim):
    """u = 3 t, which every scheme gets exactly."""
    return fv.Problem(cube(dim, 2), source=3)


@functools.cache
def run():
    observe = dict.fromkeys(NAMES, (0.3, 0.4))
    return fv.evolve(rising(2), 1, step=1 / 3, observe=observe, progress=False)


@functools.cache
def bounded():
    problem = fv.Problem(cube(2, 2), source=3, bcs=[fv.Dirichlet(0)])
    return fv.evolve(problem, 0.1, rtol=0.5, times=[0.05], progress=False)


def frames(path):
    reader = pyvista.get_reader(path)
    assert len(reader.datasets) == len(reader.time_values)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        data = reader.read()[0]
        yield time, data.extract_cells(data.cell_data["vtkGhostType"] == 0)


OTHERS = [fv.VertexCentered(degree=3), fv.Galerkin(degree=2), fv.CellCentered(), fv.Mixed()]


@pytest.mark.parametrize(
    ("dimension", "scheme"),
    [(2, fv.VertexCentered()), pytest.param(3, fv.VertexCentered(), marks=pytest.mark.long)]
    + [pytest.param(2, scheme, marks=pytest.mark.long) for scheme in OTHERS],
    ids=repr,
)
def test_a_run_is_saved_at_its_true_times(dimension, scheme, folder):
    times = [0, 1 / 7, 0.6]
    found = fv.evolve(rising(dimension), 0.9, step=0.3, times=times, scheme=scheme, progress=False)
    fv.save(found, folder / "run.pvd")
    saved = dict(frames(folder / "run.pvd"))
    assert list(saved) == [*times, 0.9]
    for time, data in saved.items():
        # At t = 0 a cell scheme shows the end of a step of 1e-6 of the run.
        assert data["u"] == pytest.approx(3 * time, abs=1e-5)
        assert data["flux"] == pytest.approx(0, abs=1e-5) and "indicators" not in data.array_names
    fv.save(found.solutions[1], folder / "one.pvd")
    assert list(dict(frames(folder / "one.pvd"))) == [1 / 7]


@pytest.mark.parametrize("last", [0.9, 3 * 0.3], ids=["exactly", "to round-off"])
def test_the_end_is_saved_once(last, folder):
    fv.save(fv.evolve(rising(2), 0.9, step=1, times=[0.3, last], progress=False), folder / "a.pvd")
    assert list(dict(frames(folder / "a.pvd"))) == [0.3, 0.9]


def test_a_run_that_was_cut_short_is_saved_to_its_last_step(folder):
    def stop(time, _):
        if time > 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        fv.evolve(rising(2), 1, step=0.25, times=[0.25, 0.75], callback=stop, progress=False)
    fv.save(caught.value.result, folder / "run.pvd")
    assert list(dict(frames(folder / "run.pvd"))) == [0.25, 0.5]


def test_a_steady_solution_is_saved_as_step_zero(folder):
    fv.save(fv.solve(fv.Problem(cube(2, 2), bcs=[fv.Dirichlet(0)])), folder / "steady.pvd")
    assert 'timestep="0"' in (folder / "steady.pvd").read_text()


def test_the_estimate_of_a_run_is_saved_and_drawn(folder):
    found = bounded()
    fv.save(found, folder / "run.pvd")
    size = np.sqrt(
        COMM.allreduce(
            (found.solution.problem.domain.grid.read(found.estimate.indicators) ** 2).sum()
        )
    )
    sizes = [np.linalg.norm(data["indicators"]) for _, data in frames(folder / "run.pvd")]
    assert sizes == pytest.approx([size, size])
    if figure := fv.plot_convergence(found):
        upper, slope = figure.axes[0].lines[:2]
        assert list(upper.get_ydata()) == [level.estimate for level in found.history]
        assert np.polyfit(*np.log(slope.get_data()), 1)[0] == pytest.approx(-1 / 2)
    for plot in fv.plot_indicators, fv.plot_flux:
        if plotter := plot(found):
            plotter.close()


def test_the_picture_of_a_run_is_its_last_solution():
    if plotter := fv.plot_solution(run()):
        data = next(data for data in plotter.meshes if "values" in data.array_names)
        assert data["values"] == pytest.approx(3)
        plotter.close()


def test_the_observations_as_csv(folder):
    fv.save_history(run(), folder / "run.csv")
    with (folder / "run.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["time", *NAMES[:3], "'=1+1", *NAMES[4:6], "time_", "-5"]
    table = np.array(rows, float).T
    assert (table == [run().steps, *run().observed.values()]).all()
    assert table[1] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("log", [None, "x", "y", "xy"])
def test_the_series_on_each_kind_of_axes(log, folder):
    figure = fv.plot_series(run(), folder / "series.png", log=log, xlabel="days", ylabel="head")
    assert (figure is None) == (COMM.rank > 0)
    if figure:
        (axes,) = figure.axes
        scales = axes.get_xscale(), axes.get_yscale()
        assert scales == tuple("log" if axis in (log or "") else "linear" for axis in "xy")
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("days", "head")
        assert [text.get_text() for text in axes.get_legend().get_texts()] == [*map(str, NAMES)]
        assert axes.lines[0].get_xydata() == pytest.approx(np.outer([1, 2, 3], [1 / 3, 1]))


@pytest.mark.parametrize(
    ("names", "shown"),
    [("a, b", ["a, b"]), (-5, ["-5"]), (("time", "_hidden"), ["time", "_hidden"])],
)
def test_some_of_the_series(names, shown):
    if figure := fv.plot_series(run(), names=names):
        assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == shown
        assert len(figure.axes[0].lines) == len(shown)


def test_a_logarithmic_axis_shows_negative_values_by_their_size(folder):
    mixed = replace(run(), observed={"well": np.array([1e-30, -2.0, -3.0]), "zero": np.zeros(3)})
    if figure := fv.plot_series(mixed, folder / "mixed.png", log="xy"):
        (axes,) = figure.axes
        dashed = axes.lines[1]
        assert dashed.get_linestyle() == "--" and list(dashed.get_ydata()[1:]) == [2, 3]
        assert axes.get_legend().get_texts()[-1].get_text() == "negative"
        assert axes.get_ylim()[0] == pytest.approx(3e-6)
    if figure := fv.plot_series(mixed, folder / "zero.png", names="zero", log="y"):
        assert figure.axes[0].get_yscale() == "linear"


def test_what_cannot_be_written_or_drawn_is_named(folder):
    unobserved = replace(run(), observed={})
    for call, message in [
        (lambda: fv.save_history(unobserved, folder / "run.csv"), "no observations.*observe="),
        (lambda: fv.plot_series(unobserved), "no observations"),
        (lambda: fv.plot_series(run(), names=["time", "tide"]), "holds 'tide'.*observed 'a, b'"),
        (lambda: fv.plot_series(run(), names=[]), "names is empty"),
        (lambda: fv.plot_series(run(), log=True), 'log is True.*"xy"'),
        (lambda: fv.plot_series(run().solution), "must be an Evolution"),
        (lambda: fv.plot_convergence(run()), "no estimate.*rtol"),
        (lambda: fv.plot_indicators(run()), "no estimate.*rtol"),
        (lambda: fv.save(run(), folder / "run.pvd", levels="all"), "keep_levels"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            call()
    assert not list(folder.glob("run*"))
