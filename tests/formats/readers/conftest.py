"""The files that Gmsh writes, made once."""

import subprocess
import sys

import pytest

import gmshmodels


@pytest.fixture(scope="session")
def gmsh_files(tmp_path_factory):
    """Gmsh runs in its own process, as it brings its own HDF5 and PETSc."""
    folder = tmp_path_factory.mktemp("gmsh")
    command = [sys.executable, gmshmodels.__file__, folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if "cannot open shared object file" in done.stderr:
        pytest.skip("Gmsh lacks a system library; docs/install.md lists them")
    assert done.returncode == 0, done.stderr
    return folder
