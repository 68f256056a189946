"""What has only degree 1 says so."""

import pytest

import fvfenicsx as fv
from helpers import cube

QUADRATIC = fv.VertexCentered(degree=2)


def load(dim=2, **options):
    return fv.Problem(cube(dim, 2), source=1, bcs=[fv.Dirichlet(0)], **options)


@pytest.mark.parametrize("scheme", [fv.VertexCentered, fv.Galerkin])
def test_a_degree_that_is_not_offered(scheme):
    for degree in 0, -1, 5, 2.0, "2", None, True:
        with pytest.raises(fv.InputError, match="it must be 1 to 4 in 2D"):
            scheme(degree=degree)
    with pytest.raises(fv.InputError, match="1 to 3 in 3D"):
        fv.solve(load(3), scheme(degree=4))


def test_voronoi_cells_and_values_on_dual_cells():
    with pytest.raises(fv.InputError, match="only degree 1"):
        fv.VertexCentered("voronoi", degree=2)
    with pytest.raises(fv.InputError, match="needs a scheme of degree 1"):
        fv.solve(load(diffusion=fv.OnDualCells(lambda x: 1 + x[0])), QUADRATIC)


def test_monotonicity():
    with pytest.raises(fv.InputError, match="checks degree 1"):
        fv.monotonicity(load(), QUADRATIC)


@pytest.mark.parametrize("estimator", [fv.Residual(), fv.Averaging()], ids=repr)
def test_the_classical_estimators(estimator):
    with pytest.raises(fv.InputError, match=r"degree=2.*use Equilibrated"):
        fv.estimate(fv.solve(load(), QUADRATIC), estimator)
