"""Linear and nonlinear solves above degree 1."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.solvers.linear import LinearSolver
from helpers import COMM, cube, largest

CUBIC = fv.VertexCentered(degree=3)


@pytest.mark.parametrize("velocity", [0, 1e5])
@pytest.mark.parametrize(
    ("dim", "counts"), [(2, (20, 40)), pytest.param(3, (5, 8), marks=pytest.mark.long)]
)
def test_multigrid_needs_few_steps_on_any_mesh(dim, counts, velocity, monkeypatch):
    solves, solve = [], LinearSolver.solve

    def counted(solver, *arguments):
        result = solve(solver, *arguments)
        solves.append((solver._ksp.getPC().getType(), solver._ksp.getIterationNumber()))
        return result

    monkeypatch.setattr(LinearSolver, "solve", counted)
    flow = {"velocity": [velocity, velocity / 2, 0][:dim]} if velocity else {}
    for count in counts:
        problem = fv.Problem(cube(dim, count), source=1, bcs=[fv.Dirichlet(0)], **flow)
        assert fv.solve(problem, CUBIC).imbalance() < 1e-9
    assert {name for name, _ in solves} == {"mg"}
    # Each rank factors its own rows, which costs steps where the flow crosses to another.
    assert max(steps for _, steps in solves) < (150 if velocity and COMM.size > 1 else 70)


@pytest.mark.parametrize(
    "scheme", [CUBIC, pytest.param(fv.Galerkin(degree=3), marks=pytest.mark.long)], ids=repr
)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_dupuit_flow_has_the_square_root(dim, scheme):
    bcs = [fv.Dirichlet(2, "left"), fv.Dirichlet(3, "right")]
    solution = fv.solve(fv.Problem(cube(dim, 3), diffusion=lambda x, u: u, bcs=bcs), scheme)
    assert solution.at([0.45] * dim) == pytest.approx(np.sqrt(4 + 5 * 0.45), abs=3e-5)
    assert solution.outflow("left") == pytest.approx(2.5, rel=1e-4)
    assert solution.imbalance() < 1e-9 and solution.residuals


def test_a_saturating_uptake_stays_short_of_its_pole():
    """The inflow follows from multiplying the equation by u' and integrating."""
    rate, half = 10, 1e-3
    problem = fv.Problem(
        catalog.box(6, 1, upper=(1, 1 / 6)),
        source=lambda x, u: -rate * u / (half + u),
        bcs=[fv.Dirichlet(1, "left")],
    )
    solution = fv.solve(problem, CUBIC)
    inflow = np.sqrt(2 * rate * (1 - half * np.log(1 + 1 / half)))
    assert largest(-solution.u.x.array) < half
    assert -6 * solution.outflow("left") == pytest.approx(inflow, rel=1e-3)


@pytest.mark.long
def test_a_weak_nonlinear_layer_converges_in_its_own_scale():
    """The sand gives u = 1/8 at x = 1/2, and in the clay exp(4 u) is linear."""
    regions = {"sand": lambda x: x[0] > 0, "clay": lambda x: x[0] > 0.5}
    problem = fv.Problem(
        catalog.box(16, 2, regions=regions),
        diffusion={"sand": 1, "clay": lambda x, u: 1e-12 * ufl.exp(4 * u)},
        source={"sand": 1, "clay": 0},
        bcs=[fv.Dirichlet(0, "left"), fv.Dirichlet(1, "right")],
    )
    right = np.log((np.exp(0.5) + np.exp(4)) / 2) / 4
    assert fv.solve(problem, CUBIC).at((0.75, 0.5)) == pytest.approx(right, abs=1e-3)
