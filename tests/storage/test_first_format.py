"""Files of format 1, written here as the first release wrote them."""

import re
from dataclasses import replace

import dolfinx.io
import numpy as np
import pytest
from dolfinx import fem
from savings import by_cell, on_first_rank, refined, rewrite, walled

import fvfenicsx as fv
from helpers import COMM, HALVES, ROOT, cube, distorted, moved
from polynomials import power


def write_first_format(path, levels):
    """From each level's domain, solution and indicators or `None`. The flux is (1, 2, 3)."""
    folder, entries = path.with_name(f"{path.stem}-data-abc_1234"), ""
    on_first_rank(folder.mkdir)
    for number, (domain, u, indicators) in enumerate(levels):
        grid = domain.grid
        flux = grid.cell_function(np.tile(np.arange(1.0, grid.dim + 1), (grid.count, 1)), "flux")
        functions = [u, flux, grid.cell_function(np.maximum(domain.cell_values, -1), "region")]
        with dolfinx.io.VTKFile(COMM, folder / f"level{number}_.pvd", "w") as file:
            file.write_function(functions + ([] if indicators is None else [indicators]), 0.0)
        name = f"{folder.name}/level{number}_000000.pvtu".replace("&", "&amp;")
        entries += f'<DataSet timestep="{number}" part="0" file="{name}" />'
    text = f'<VTKFile type="Collection" version="1.0"><Collection>{entries}</Collection></VTKFile>'
    on_first_rank(lambda: path.write_text(text))


def levels_of(result):
    return [(s.problem.domain, s.u, estimate.indicators) for s, estimate in result.levels]


@pytest.mark.parametrize(
    ("name", "cells", "value"),
    [
        ("one_rank", 72, 0.260859868759),
        ("two_ranks_all_levels", 72, 0.260859868759),
        ("mixed", 34, 0.342267122949),
    ],
)
def test_the_files_of_the_release(name, cells, value):
    if not (path := ROOT.parent / "shared" / "released" / f"{name}.pvd").exists():
        pytest.skip("the release's own files are not beside this checkout")
    saved = fv.load(path)
    assert (saved.domain.grid.total, saved.level, len(saved.history)) == (cells, 2, 3)
    assert saved.at((0.6, 0.45)) == pytest.approx(value, abs=1e-12)
    assert saved.estimate.guaranteed and saved.estimate.total == saved.history[-1].estimate
    problem = fv.Problem(saved.domain, diffusion={1: 1, 2: 0.1}, source=1, bcs=[fv.Dirichlet(0)])
    again = fv.solve(problem, fv.Mixed() if name == "mixed" else fv.VertexCentered())
    assert again.at((0.6, 0.45)) == pytest.approx(value, abs=1e-9)


def test_every_level_with_its_history(dim, folder):
    result = refined(dim)
    write_first_format(folder / "run.pvd", levels_of(result))
    fv.save_history(result, folder / "run.csv")
    for number, (solution, estimate) in enumerate(result.levels):
        saved, domain = fv.load(folder / "run.pvd", level=number), solution.problem.domain
        pairs = (saved.domain, saved.u, saved.estimate), (domain, solution.u, estimate)
        tables = [
            by_cell(d, np.column_stack([*map(d.grid.read, (u, e.indicators)), d.cell_values]))
            for d, u, e in pairs
        ]
        assert np.allclose(*tables, rtol=0, atol=1e-14)
        found = saved.estimate
        assert (found.total, found.lower, found.guaranteed) == (
            estimate.total,
            estimate.lower,
            True,
        )
    assert saved.history == tuple(replace(row, error=None, value=None) for row in result.history)
    assert (saved.flux.x.array.reshape(-1, dim) == np.arange(1, dim + 1)).all()


@pytest.mark.parametrize("element", [("DG", 2), ("P", 1), ("P", 3)], ids=str)
def test_a_solution_without_an_estimate_in_map_coordinates(dim, element, folder):
    corner = np.array([512_345.678, 5_412_345.678, -80.1])[:dim]
    domain = moved(distorted(dim, 3, regions={"west": HALVES["west"]}), lambda x: corner + 10 * x)
    u = fem.Function(fem.functionspace(domain.mesh, element), name="head")
    u.interpolate(lambda x: power(element[1])((x[:dim] - corner[:, None]) / 10))
    write_first_format(folder / "u.pvd", [(domain, u, None)])
    saved = fv.load(folder / "u.pvd")
    assert saved.u.ufl_element() == u.ufl_element()
    assert (saved.estimate, saved.history, saved.domain.present(dim)) == (None, (), [1])
    assert saved.domain.grid.nodes.total == 4**dim
    points = np.random.default_rng(0).random((20, dim))
    assert saved.at(corner + 10 * points) == pytest.approx(power(element[1])(points.T), abs=1e-7)


def test_a_slit_stays_open_and_an_axis_stays_at_zero(folder):
    domain = walled(2).cut("wall")
    write_first_format(folder / "u.pvd", [(domain, fem.Function(domain.grid.space), None)])
    grid = fv.load(folder / "u.pvd").domain.grid
    assert grid.nodes.total == 27 and (4 * grid.x == np.rint(4 * grid.x)).all()


def test_a_guarantee_needs_the_history_of_the_same_run(folder):
    result, path = refined(2), folder / "run.pvd"
    write_first_format(path, levels_of(result)[-1:])
    alone = fv.load(path).estimate
    assert alone.total == pytest.approx(result.estimate.total) and not alone.guaranteed

    other = replace(result.history[-1], estimate=result.estimate.total / 2)
    fv.save_history(replace(result, history=(other,)), folder / "run.csv")
    assert not fv.load(path).estimate.guaranteed

    fv.save_history(replace(result, history=result.history[:1]), folder / "run.csv")
    with pytest.warns(fv.Notice, match="run.csv is left out"):
        assert fv.load(path).history == ()

    rewrite(folder / "run.csv", lambda data: data[:-40])
    with pytest.raises(fv.InputError, match=r"run\.csv is damaged at level 0"):
        fv.load(path)
    rewrite(folder / "run.csv", lambda data: b"well,head\nP1,3\n")
    assert fv.load(path).history == ()


def test_the_indicators_of_a_goal_add_up_to_its_correction(folder):
    domain = cube(2, 2)
    grid = domain.grid
    signed = grid.cell_function(np.full(grid.count, -0.5), "indicators")
    write_first_format(folder / "goal.pvd", [(domain, fem.Function(grid.space), signed)])
    estimate = fv.load(folder / "goal.pvd").estimate
    assert (estimate.correction, estimate.total, estimate.guaranteed) == (-4, 4, False)


def changed(array, numbers):
    return lambda data: re.sub(rb'(Name="%b".*?>)\S+ \S+' % array, rb"\g<1>" + numbers, data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: None, "vtu is missing"),
        (lambda data: data[:-100], "vtu is cut short"),
        (lambda data: data.replace(b'"region"', b'"zone"'), "lacks the array region"),
        (changed(b"u", b"1"), "u has the wrong length"),
        (changed(b"u", b"1 x"), "u holds what is no number"),
        (changed(b"region", b"nan 1"), "a region is no tag"),
        (changed(b"connectivity", b"0 99999999999"), "points that it does not have"),
        (changed(b"connectivity", b"0 0"), "do not fit together"),
        (changed(b"vtkOriginalCellIds", b"0 0"), "lack some cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(change, message, folder):
    write_first_format(folder / "run.pvd", levels_of(refined(2))[-1:])
    rewrite(max(folder.glob("*/*.vtu")), change)
    with pytest.raises(fv.InputError, match=message):
        fv.load(folder / "run.pvd")


def test_saving_over_it_leaves_no_old_folder(folder):
    write_first_format(folder / "a&b.pvd", levels_of(refined(2))[:1])
    fv.save(refined(2), folder / "a&b.pvd")
    assert len(list(folder.iterdir())) == 2
