"""Awkward names, damaged files, failed saves, and other numbers of ranks."""

import os
import re
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from savings import by_cell, on_first_rank, refined, rewrite, same_functions

import fvfenicsx as fv
from helpers import COMM, ROOT, run_python

NAMES = ["a&b", "<x> &amp;", '"it\'s" $HOME', "=1+1", "Süd 井.v2", "[a]*\\c:\x01\n", "n" * 251]


@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name[:12]))
def test_any_name_opens_and_leaves_one_folder(name, folder):
    path = folder / f"{name}.pvd"
    fv.save(refined(2).levels[0][0], path)
    fv.save(refined(2), path)
    assert len(list(folder.iterdir())) == 2
    assert fv.load(path).estimate.total == refined(2).estimate.total
    assert pyvista.read(path)[0]["u"].max() == pytest.approx(1, abs=0.05)


def test_saving_over_a_copy_spares_the_folder_of_the_original(folder):
    fv.save(refined(2), folder / "run.pvd")
    on_first_rank(lambda: shutil.copy(folder / "run.pvd", folder / "copy.pvd"))
    assert fv.load(folder / "copy.pvd").history == refined(2).history
    fv.save(refined(2).solution, folder / "copy.pvd")
    assert fv.load(folder / "run.pvd").history == refined(2).history


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


DAMAGE = {
    "is missing": lambda data: None,
    "is cut short": lambda data: data[: len(data) // 2],
    "is damaged": flipped,
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_to_any_file_is_named(cause, folder):
    fv.save(refined(2), folder / "run.pvd")
    files = sorted(folder.glob("*/*"))
    assert len(files) == 2 + 3 * COMM.size
    for file in files:
        whole = file.read_bytes()
        rewrite(file, DAMAGE[cause])
        with pytest.raises(fv.InputError, match=f"cannot load .*run.pvd: {file.name} {cause}"):
            fv.load(folder / "run.pvd")
        on_first_rank(lambda file=file, whole=whole: file.write_bytes(whole))


def test_other_levels_and_other_line_ends_do_no_harm(folder):
    fv.save(refined(2), folder / "run.pvd", levels="all")
    for file in sorted([*folder.glob("*/*vtu"), *folder.glob("*/*.json")]):
        rewrite(file, lambda data: data.replace(b"\n", b"\r\n"))
    rewrite(min(folder.glob("*/level0_p0.npz")), flipped)
    assert fv.load(folder / "run.pvd").estimate.total == refined(2).estimate.total


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.replace(b'format="2"', b'format="3"'), "format 3.*up to 2.*later"),
        (lambda data: data.replace(b'format="2"', b'format="x"'), "its format is 'x'"),
        (lambda data: data.replace(b"run-data", b"gone"), 'its folder "gone-.*" is missing'),
        (lambda data: re.sub(b'file=".*?"', b'file="a.vtu"', data), "save did not write it"),
        (lambda data: data[:100], "run.pvd is cut short"),
        (lambda data: b"", "run.pvd is empty"),
        (lambda data: None, "run.pvd is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_index_is_named(change, message, folder):
    fv.save(refined(2), folder / "run.pvd")
    rewrite(folder / "run.pvd", change)
    with pytest.raises(fv.InputError, match=message):
        fv.load(folder / "run.pvd")


def test_what_is_no_saved_file_is_named(folder):
    for path, message in (folder, "a folder"), (folder / "a.msh", "read_mesh"), (3, "path is 3"):
        with pytest.raises(fv.InputError, match=message):
            fv.load(path)


def test_a_full_disk_on_one_rank_loses_nothing(folder, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space left")

    fv.save(refined(2), folder / "run.pvd")
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space left"):
        fv.save(refined(2).solution, folder / "run.pvd")
    assert fv.load(folder / "run.pvd").history and len(list(folder.iterdir())) == 2


def test_an_interrupt_just_after_the_file_was_replaced_keeps_the_new_one(folder, monkeypatch):
    def interrupted(*paths, replace=os.replace):
        replace(*paths)
        raise KeyboardInterrupt

    fv.save(refined(2).solution, folder / "run.pvd")
    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fv.save(refined(2), folder / "run.pvd")
    assert fv.load(folder / "run.pvd").history and len(list(folder.iterdir())) == 2


def test_each_rank_may_load_all_of_it(dim, folder):
    solution = refined(dim).solution
    fv.save(solution, folder / "run.pvd")
    saved = fv.load(folder / "run.pvd", MPI.COMM_SELF)
    assert saved.domain.grid.count == solution.problem.domain.grid.total
    assert same_functions((saved.domain, solution.problem.domain), saved.u, solution.u)


RELAY = """if True:
    import sys
    import numpy as np
    import fvfenicsx as fv
    from savings import by_cell, walled

    folder, ranks = sys.argv[1], int(sys.argv[2])
    for dim, scheme in (2, fv.VertexCentered(degree=3)), (3, fv.Mixed()):
        path, table = f"{folder}/{dim}.pvd", f"{folder}/{dim}-{ranks}.npy"
        if ranks == 1:
            domain = walled(dim).cut("wall")
        else:
            saved = fv.load(path)
            domain = saved.domain
            found = by_cell(domain, np.hstack([domain.grid.read(saved.u), domain.facet_values]))
            assert np.array_equal(found, np.load(f"{folder}/{dim}-{ranks - 1}.npy"))
        bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
        solution = fv.solve(fv.Problem(domain, bcs=bcs), scheme)
        if ranks > 1:
            assert np.allclose(solution.u.x.array, saved.u.x.array, rtol=0, atol=1e-8)
        fv.save(solution, path)
        rows = by_cell(domain, np.hstack([domain.grid.read(solution.u), domain.facet_values]))
        if domain.mesh.comm.rank == 0:
            np.save(table, rows)
"""


@pytest.mark.long
@pytest.mark.mpirun
def test_a_file_passes_from_one_rank_to_two_to_three_and_back(folder, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")  # there may be only two cores
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    monkeypatch.setattr("sys.argv", ["", folder, 1])
    exec(RELAY, {})
    for ranks in 2, 3:
        run_python(["-c", RELAY, folder, ranks], ranks=ranks, seconds=200)
    for dim in 2, 3:
        saved = fv.load(folder / f"{dim}.pvd")
        rows = np.hstack([saved.domain.grid.read(saved.u), saved.domain.facet_values])
        assert np.array_equal(by_cell(saved.domain, rows), np.load(folder / f"{dim}-3.npy"))
