"""The suite itself, under MPI."""

import pytest

from helpers import run_python

pytestmark = pytest.mark.mpirun
PYTEST = ["-m", "pytest", "-q", "-x", "-p", "no:cacheprovider"]


def test_the_parallel_tests_pass_on_two_ranks():
    output = run_python([*PYTEST, "-m", "not long", "tests/test_parallel.py"], ranks=2)
    assert output.count(" passed") == 2


@pytest.mark.long
def test_every_case_passes_on_two_ranks():
    output = run_python([*PYTEST, "-m", "not long"], ranks=2, seconds=1800)
    assert output.count(" passed") == 2


@pytest.mark.long
def test_the_long_parallel_tests_pass_on_two_ranks():
    output = run_python([*PYTEST, "-m", "long", "tests/test_parallel.py"], ranks=2)
    assert output.count(" passed") == 2


@pytest.mark.long
def test_the_parallel_tests_pass_on_three_ranks(monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")  # there may be only two cores
    chosen = "not leak and not more_ranks or donald"
    output = run_python([*PYTEST, "tests/test_parallel.py", "-k", chosen], ranks=3)
    assert output.count(" passed") == 3
