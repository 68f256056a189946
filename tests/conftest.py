"""Every test runs on all ranks of COMM_WORLD; test_mpirun.py runs the suite again on several."""

from mpi4py import MPI

import dolfinx.jit
import pytest
from hypothesis import HealthCheck, Phase, settings

# The same examples on every rank and in every run.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# On meshes this small, optimizing a form takes longer than running it.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("long_in_3d") and item.callspec.params["dim"] == 3:
            item.add_marker(pytest.mark.long)


def pytest_runtest_setup(item):
    alone = item.get_closest_marker("serial") or item.get_closest_marker("mpirun")
    if alone and MPI.COMM_WORLD.size > 1:
        pytest.skip("runs in a single process")


@pytest.fixture
def folder(tmp_path_factory):
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture(params=[2, 3], ids=["2D", "3D"])
def dim(request):
    return request.param
