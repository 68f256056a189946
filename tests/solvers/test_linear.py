"""What linear solves promise: weak rows, tiny data, and options that were not used."""

import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.solvers.assembly import from_entries
from fvfenicsx.solvers.linear import LinearSolver
from helpers import COMM

SCHEMES = pytest.mark.parametrize("scheme", [fv.VertexCentered(), fv.CellCentered(), fv.Mixed()])


@SCHEMES
@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "gamg"}])
def test_a_lens_in_clay_takes_its_level(scheme, options):
    """The source makes u = 2 at x = 2. The lens lies halfway between that and 1."""
    regions = {
        "sand": lambda x: x[0] > -1,
        "clay": lambda x: x[0] > 2,
        "lens": lambda x: abs(x[0] - 3.5) < 0.5,
    }
    problem = fv.Problem(
        catalog.box(40, 4, upper=(5, 0.5), regions=regions),
        diffusion={"sand": 1, "clay": 1e-12, "lens": 1},
        source={"sand": 1, "clay": 0, "lens": 0},
        bcs=[fv.Dirichlet(0, "left"), fv.Dirichlet(1, "right")],
    )
    solution = fv.solve(problem, scheme, options)
    edge = solution.along((2.5, 0), (2.5, 0.5), 9)[1].mean()
    lens = solution.at((3.5, 0.25))
    error = 0.02 if isinstance(scheme, fv.CellCentered) else 5e-3  # it moves centres apart
    assert (lens, edge) == pytest.approx((1.5, 1.75), abs=error)


@SCHEMES
@pytest.mark.parametrize("size", [1e-200, 1e-310, 1e-322])
def test_vanishing_data_is_solved(scheme, size):
    ends = [fv.Dirichlet(size, "left"), fv.Dirichlet(0, "right")]
    solution = fv.solve(fv.Problem(catalog.box(4, 4), bcs=ends), scheme)
    assert solution.at((0.25, 0.5)) == pytest.approx(0.75 * size, rel=1e-5, abs=1e-315)


@SCHEMES
def test_an_unused_option_is_named_once(scheme):
    problem = fv.Problem(catalog.box(4, 4), source=1, bcs=[fv.Dirichlet(0)])
    options = {"-pc_type": "lu", "ksp_tpye": "cg", "snes_rtol": 0.1}
    with pytest.warns(fv.Notice, match="never used 'ksp_tpye', 'snes_rtol' of"):
        fv.solve(problem, scheme, options)
    with pytest.warns(fv.Notice, match="ksp_tpye") as caught:
        result = fv.adapt(problem, rtol=0.2, scheme=scheme, petsc_options=options, progress=False)
    assert len(caught) == 1 < len(result.history) and caught[0].filename == __file__


def test_a_multigrid_cycle_that_breaks_down_ends_in_an_error():
    rows = 20_000 * COMM.rank + np.arange(20_000)
    columns = np.column_stack([rows, (rows + 1) % (20_000 * COMM.size)])
    matrix = from_entries(COMM, len(rows), np.repeat(rows, 2), columns, np.zeros(columns.shape))
    with LinearSolver(matrix, rows == 0, symmetric=False, dim=2) as solver:
        with pytest.raises(fv.ConvergenceError, match="singular"):
            solver.solve(np.ones(len(rows)), 1e-8)
        assert solver.multiply(np.ones(len(rows))) == pytest.approx(1.0 * (rows == 0))
