"""The package runs where it cannot write or lock, and after its caches were damaged."""

import os
import shutil
import socket

import pytest

from fvfenicsx import _folders
from helpers import ROOT, run_python

pytestmark = pytest.mark.serial

# One kernel and one form, each compiled or loaded.
SCRIPT = """
import fvfenicsx, numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from fvfenicsx._jit import compile_form
from fvfenicsx.mesh.grid import _diameters
square = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
area = fem.assemble_scalar(compile_form(1 * ufl.dx(square)))
print(area * _diameters(np.array([[0.0, 0], [3, 0], [0, 4]]), np.array([[0, 1, 2]]), (0, 1))[0])
"""
NO_FLOCK = """
import errno, fcntl
def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = refuse
"""
NO_USER = """
import pwd
def unknown(uid):
    raise KeyError(uid)
pwd.getpwuid = unknown
"""


def run(folder, prelude="", **variables):
    (folder / "tmp").mkdir(exist_ok=True)
    unset = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env |= {name: str(value) for name, value in (variables | {"TMPDIR": folder / "tmp"}).items()}
    assert float(run_python(["-c", prelude + SCRIPT], env=env, cwd=folder)) == pytest.approx(5)


@pytest.mark.parametrize("home", ["unwritable", pytest.param("unknown", marks=pytest.mark.long)])
def test_a_read_only_install_without_a_home_folder(tmp_path, home):
    # Not even root can make a folder where a file is.
    package = tmp_path / "fvfenicsx"
    shutil.copytree(ROOT / "fvfenicsx", package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in package.rglob("__init__.py"):
        (source.parent / "__pycache__").touch()
    (tmp_path / "file").touch()
    if home == "unknown":
        run(tmp_path, NO_USER)
    else:
        run(tmp_path, HOME=tmp_path / "file" / "home")
    assert all(any((tmp_path / "tmp").rglob(kind)) for kind in ("*.nbi", "*.so"))


@pytest.mark.long
def test_damaged_caches_on_a_file_system_without_flock(tmp_path):
    caches = {"HOME": tmp_path, "NUMBA_CACHE_DIR": tmp_path / "numba"}
    run(tmp_path, NO_FLOCK, **caches)
    for kind, share in (("*.nbi", 0), ("*.nbc", 0.5)):
        files = [*tmp_path.rglob(kind), *tmp_path.rglob("*.so")]
        sizes = [path.stat().st_size for path in files]
        assert len(files) == 2
        for path, size in zip(files, sizes):
            os.truncate(path, int(share * size))
        run(tmp_path, NO_FLOCK, **caches)
        assert all(path.stat().st_size > 0.9 * size for path, size in zip(files, sizes))


def test_the_lock_file_of_a_dead_process_is_taken_over(tmp_path):
    dead = run_python(["-c", "import os; print(os.getpid())"]).strip()
    path = tmp_path / "lock"
    path.write_text(f"{socket.gethostname()} {dead}")
    with _folders._lock_file(path):
        assert not _folders._abandoned(path)
    assert not path.exists()
