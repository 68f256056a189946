"""The upwind weights, against the properties (P1) to (P7) of Angermann's paper."""

import functools

from mpi4py import MPI

import dolfinx.mesh
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.schemes.upwind import WEIGHTS
from helpers import cube

POSITIVE = np.unique([*np.geomspace(1e-12, 1e12, 400), *np.linspace(0.001, 10, 4000)])
Z = np.concatenate([-POSITIVE[::-1], [0], POSITIVE])


@functools.cache
def tabulated():
    """Each weight and its derivative at Z, as the compiled forms compute them."""
    line = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, len(Z))
    function = fem.Function(fem.functionspace(line, ("DG", 0)))
    function.x.array[:] = Z
    z = ufl.variable(function)
    rows = [[weight(z), ufl.diff(weight(z), z)] for weight in WEIGHTS.values()]
    values = fem.Expression(ufl.as_matrix(rows), np.array([[0.5]])).eval(line, np.arange(len(Z)))
    return dict(zip(WEIGHTS, values[:, 0].transpose(1, 2, 0)))


@pytest.mark.parametrize("name", [name for name in WEIGHTS if name != "central"])
def test_properties(name):
    r, slope = tabulated()[name]
    assert np.isfinite(slope).all()
    assert (np.diff(r) >= -1e-15).all()  # P1
    assert (r[0], r[-1]) == pytest.approx((0, 1), abs=1e-11)  # P2
    assert (1 + Z * r >= -1e-15).all()  # P3
    assert np.abs(1 - r - r[::-1]).max() < 1e-15  # P4
    assert ((r - 0.5) * Z >= 0).all()  # P5
    lipschitz = np.abs(np.diff(Z * r) / np.diff(Z)).max() < 2
    assert lipschitz == (name != "piecewise_constant")  # P6, which the paper's Example 3 lacks
    assert (1 - r[::-1] * Z >= -1e-15).all()  # P7, with 1 - r(z) as r(-z)


def test_the_exponential_weight_is_accurate_for_every_peclet_number():
    with mpmath.workdps(60):
        exact = [float(1 - 1 / z + 1 / mpmath.expm1(z)) if z else 0.5 for z in map(mpmath.mpf, Z)]
    assert tabulated()["exponential"][0] == pytest.approx(exact, rel=1e-13, abs=0)


def test_the_other_weights_match_their_formulas():
    sigma = 1 - 2 / np.maximum(np.abs(Z), 2)
    formulas = {
        "central": 0.5 + 0 * Z,
        "full": (np.sign(Z) + 1) / 2,
        "piecewise_linear": np.clip((Z + 6) / 12, 0, 1),
        "piecewise_constant": (np.sign(Z) * (np.abs(Z) > 2) + 1) / 2,
        "samarskii": (Z / (2 + np.abs(Z)) + 1) / 2,
        "tanh": (np.tanh(Z) + 1) / 2,
        "ikeda": (1 + np.sign(Z) * sigma) / 2,
    }
    for name, formula in formulas.items():
        assert tabulated()[name][0] == pytest.approx(formula, abs=1e-15), name


def test_bad_weights_are_refused():
    with pytest.raises(fv.InputError, match='one of "central", "full"'):
        fv.VertexCentered(upwind="donor")
    problem = fv.Problem(cube(2, 2), velocity=(1, 0), bcs=[fv.Dirichlet(0)])
    with pytest.raises(fv.InputError, match="not NumPy"):
        fv.solve(problem, fv.VertexCentered(upwind=lambda z: np.sign(z)))
