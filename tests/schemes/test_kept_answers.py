"""A solution keeps its answers when its data changes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from helpers import COMM, cube, integral


@pytest.mark.parametrize("scheme", [fv.VertexCentered(), fv.Mixed()], ids=["nodal", "mixed"])
def test_a_solution_keeps_its_answers(dim, scheme):
    domain = cube(dim, 2)
    diffusion = fem.Constant(domain.mesh, 2.0)
    head = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    head.x.array[:] = 3
    bcs = [fv.Dirichlet(head, "left"), fv.Dirichlet(0, "right")]
    solution = fv.solve(fv.Problem(domain, diffusion=diffusion, bcs=bcs), scheme)
    assert solution.energy_norm() == pytest.approx(np.sqrt(18))
    diffusion.value, head.x.array[:] = 5, 7

    assert solution.outflow("right") == pytest.approx(6)
    assert solution.budget().outflows["right"] == pytest.approx(6)
    assert solution.energy_norm() == pytest.approx(np.sqrt(18))
    assert fv.estimate(solution).total < 1e-6
    goal = fv.Goal(fv.Outflow("right")).estimate(solution)
    assert goal.interval == pytest.approx((6, 6), abs=1e-5)
    assert fv.solve(solution.problem, scheme).outflow("right") == pytest.approx(35)


def test_one_rank_may_change_a_function_and_the_forms_stay_the_same():
    domain = cube(2, 2)
    source = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    source.x.array[:] = 4
    solution = fv.solve(fv.Problem(domain, source=source, reaction=1, bcs=[fv.Dirichlet(4)]))
    if COMM.rank == 0:
        source.x.array[:] = 9
    assert solution.budget().source == pytest.approx(4)
    flux = solution.flux()
    assert integral(flux**2 * ufl.dx) < 1e-20
    forms = [
        p.equation.net_source(solution.u) * ufl.dx for p in (solution.problem, solution.solved)
    ]
    assert forms[0].signature() == forms[1].signature()
