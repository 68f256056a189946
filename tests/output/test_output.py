"""Pictures, files, point values and summaries."""

import csv
import functools

import numpy as np
import pytest
import pyvista

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, HALVES, adapt_quietly, cube

ENDS = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]


@functools.cache
def run(dim):
    problem = fv.Problem(
        cube(dim, 2, regions=HALVES), diffusion={"west": 1, "east": 3}, source=1, bcs=ENDS
    )
    return adapt_quietly(problem, max_dofs=200, keep_levels=True)


def read_back(path, step):
    reader = pyvista.get_reader(path)
    reader.set_active_time_point(step)
    data = reader.read()[0]
    return data.extract_cells(data.cell_data["vtkGhostType"] == 0), len(reader.time_values)


@pytest.mark.parametrize("levels", ["last", "all"])
def test_saved_files_read_back(dim, levels, folder):
    result = run(dim)
    fv.save(result, folder / "new" / "run.pvd", levels=levels)
    kept = result.levels if levels == "all" else result.levels[-1:]
    for step, (solution, estimate) in enumerate(kept):
        data, count = read_back(folder / "new" / "run.pvd", step)
        assert (count, data.n_cells) == (len(kept), solution.problem.domain.grid.total)
        assert data["u"] == pytest.approx(solution.at(data.points[:, :dim]))
        assert np.linalg.norm(data["indicators"]) == pytest.approx(estimate.total)
        x = data.cell_centers().points[:, 0]
        assert (data["region"] == 1 + (x > 0.5)).all()
    assert data["flux"][:, 0] == pytest.approx(x + 1.125, abs=0.1)


def test_a_discontinuous_solution_is_saved_too(folder):
    solution = fv.solve(fv.Problem(cube(2, 2), bcs=ENDS), fv.Mixed())
    fv.save(solution, folder / "mixed.pvd")
    data, _ = read_back(folder / "mixed.pvd", 0)
    assert data.point_data["u"] == pytest.approx(1 - data.points[:, 0], abs=1e-10)


def test_a_failed_write_leaves_the_earlier_file_whole(folder, monkeypatch):
    fv.save(run(2), folder / "run.pvd")
    fv.save(run(2), folder / "run.pvd")
    fv.save_history(run(2), folder / "run.csv")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert len(list(folder.iterdir())) == 3  # the second save removed the first one's folder
    COMM.barrier()

    def full_disk(*_):
        raise OSError("no space left")

    monkeypatch.setattr("os.replace", full_disk)
    for write, name in (fv.save, "run.pvd"), (fv.save_history, "run.csv"):
        with pytest.raises(OSError, match="no space left"):
            write(run(3), folder / name)
    COMM.barrier()
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_the_history_as_csv(folder):
    fv.save_history(run(2), folder / "run.csv")
    with (folder / "run.csv").open() as file:
        rows = [
            (int(r["dofs"]), float(r["estimate"]), float(r["lower"])) for r in csv.DictReader(file)
        ]
    assert rows == [(level.dofs, level.estimate, level.lower) for level in run(2).history]


def shown(plotter):
    """The first data that a plotter colours."""
    return next(data for data in plotter.meshes if "values" in data.array_names)


@pytest.mark.parametrize(
    "plot", [fv.plot_solution, fv.plot_indicators, fv.plot_dual_cells, fv.plot_flux]
)
def test_pictures_show_the_whole_domain(dim, plot, folder):
    plotter = plot(run(dim), folder / "picture.png")
    assert (plotter is None) == (COMM.rank > 0)
    if plotter:
        pixels = pyvista.read(folder / "picture.png").active_scalars
        assert len(np.unique(pixels[:, :3] @ [1, 2**8, 2**16])) > 100
        if (dim, plot) != (3, fv.plot_flux):
            assert shown(plotter).area == pytest.approx(1 if dim == 2 else 6, rel=1e-5)
        plotter.close()


def test_a_slice_has_the_values_of_its_plane():
    solution = fv.solve(fv.Problem(cube(3, 3), bcs=ENDS))
    if plotter := fv.plot_slice(solution, normal="x", at=0.25):
        assert shown(plotter)["values"] == pytest.approx(0.75, abs=1e-4)
        assert shown(plotter).area == pytest.approx(1, rel=1e-5)
        plotter.close()
    with pytest.raises(fv.InputError, match="needs a 3D"):
        fv.plot_slice(run(2))


def test_the_convergence_plot_has_both_bounds_and_a_slope(dim, folder):
    history = run(dim).history
    if figure := fv.plot_convergence(run(dim), folder / "plot.pdf"):
        upper, lower, slope = figure.axes[0].lines[:3]
        assert list(upper.get_ydata()) == [level.estimate for level in history]
        assert list(lower.get_ydata()) == [level.lower for level in history]
        assert np.polyfit(*np.log(slope.get_data()), 1)[0] == pytest.approx(-1 / dim)


@pytest.mark.parametrize("scheme", [fv.VertexCentered(), fv.Mixed()], ids=repr)
def test_values_at_points_and_along_a_line(dim, scheme):
    solution = fv.solve(fv.Problem(cube(dim, 3), bcs=ENDS), scheme)
    assert solution.at([0.3] * dim) == pytest.approx(0.7)
    assert solution.at([[1] * dim, [1 / 3] * dim]) == pytest.approx([0, 2 / 3])
    distances, values = solution.along([0] * dim, [2] + [0] * (dim - 1), 5)
    assert distances == pytest.approx([0, 0.5, 1, 1.5, 2])
    assert values == pytest.approx([1, 0.5, 0, np.nan, np.nan], nan_ok=True, abs=1e-12)
    with pytest.raises(fv.InputError, match="outside the domain"):
        solution.at([2] * dim)


@pytest.mark.parametrize(
    "scheme", [fv.VertexCentered(), fv.VertexCentered("voronoi"), fv.CellCentered()], ids=repr
)
def test_the_budget_of_a_uniform_state(scheme):
    """u = 2 solves this: the inflow brings 2, and the source matches the reaction."""
    problem = fv.Problem(
        cube(2, 4), velocity=(1, 0), reaction=3, source=6, bcs=[fv.TotalFlux(-2, "left")]
    )
    budget = fv.solve(problem, scheme).budget()
    assert budget.outflows == pytest.approx(
        {"left": -2, "right": 2, "bottom": 0, "top": 0}, abs=1e-8
    )
    assert (budget.source, budget.reaction, budget.defect) == pytest.approx((6, 6, 0), abs=1e-8)
    wells = [fv.Well((0.3, 0.3), 2), fv.Well((0.8, 0.6), -0.5, 0.1)]
    budget = fv.solve(
        fv.Problem(cube(2, 4).mesh, bcs=[fv.Dirichlet(0)], wells=wells), scheme
    ).budget()
    assert budget.wells == pytest.approx((2, -0.5))
    assert budget.outflows == pytest.approx({"other": 1.5})
    assert "well 1" in str(budget)


def test_results_print_as_short_summaries(capsys):
    result = fv.adapt(catalog.unit_load("square").problem, rtol=0.3, progress=False)
    assert capsys.readouterr().out == ""
    lines = repr(result).splitlines()
    assert len(lines) == 3 and max(map(len, lines)) < 120
    assert "converged" in lines[0] and f"{result.estimate.total:.4g}, guaranteed" in lines[2]
