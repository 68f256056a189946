"""The scripts behind the manual's tables still run, at a small size."""

import pytest

from helpers import run_python

pytestmark = [pytest.mark.serial, pytest.mark.long]


def test_the_papers_figures_are_drawn(tmp_path):
    papers = {"vohralik_cells": "123", "vohralik_vertices": "2456789"}
    run_python(["benchmarks/papers.py", *papers, "--size", 0.005, "--output", tmp_path])
    for paper, numbers in papers.items():
        drawn = sorted(path.stem for path in (tmp_path / paper).glob("*.png"))
        assert drawn == [f"figure_{number}" for number in numbers]


def test_two_public_benchmarks_that_no_other_test_has():
    rows = run_python(["benchmarks/public.py", "neuman", "barends"]).strip().splitlines()
    assert [float(row.split("|")[-2].strip(" %")) < 1 for row in rows[-2:]] == [True, True]
