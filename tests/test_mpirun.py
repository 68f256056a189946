"""The suite itself, under MPI."""

import pytest

from helpers import run_python

pytestmark = pytest.mark.mpirun
PYTEST = ["-m", "pytest", "-q", "-x", "-p", "no:cacheprovider"]


def test_every_test_passes_on_two_ranks():
    assert run_python(PYTEST, ranks=2, seconds=700).count(" passed") == 2


def test_the_parallel_tests_pass_on_three_ranks():
    assert run_python([*PYTEST, "tests/test_parallel.py"], ranks=3).count(" passed") == 3
