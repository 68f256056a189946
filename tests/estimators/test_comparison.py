"""A solution of higher degree tightens a loose bound, and gives a lower one."""

import functools

import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import cube, wave

long = pytest.mark.long


@functools.cache
def layer():
    return catalog.tanh_layer(1e-4, 0.02, cube(2, 16))


def estimates(case, scheme):
    """The true error, and the estimates by default, with comparison and without."""
    solution = scheme.solve(case.problem, None, None)
    found = [fv.estimate(solution, fv.Equilibrated(compare=c)) for c in (None, True, False)]
    error = case.error(solution)
    for estimate in found:
        assert estimate.guaranteed, estimate.reason
        assert (estimate.lower or 0) <= error <= estimate.total
    return error, *found


@pytest.mark.parametrize(
    "scheme",
    [fv.VertexCentered(), pytest.param(fv.CellCentered(), marks=long)],
    ids=["vertex", "cell"],
)
def test_a_layer_at_small_diffusion_is_enclosed_closely(scheme):
    error, default, compared, plain = estimates(layer(), scheme)
    assert 0.3 * error <= default.lower and default.total <= 2 * error < plain.total
    assert default.total == pytest.approx(compared.total)
    assert not plain.lower and "comparison" in set(default.parts) - set(plain.parts)


@long
@pytest.mark.parametrize("scheme", [fv.CellCentered(), fv.Mixed()], ids=["cell", "mixed"])
def test_cell_schemes_get_a_lower_bound(scheme):
    error, default, _, plain = estimates(catalog.manufactured(cube(2, 4), wave), scheme)
    assert default.lower >= 0.5 * error and default.total <= plain.total and not plain.lower


def test_mild_convection_is_compared_only_on_request():
    error, default, compared, plain = estimates(catalog.tanh_layer(1, 0.5), fv.VertexCentered())
    assert default.total == pytest.approx(plain.total) and not default.lower
    assert compared.lower >= 0.8 * error and compared.total <= plain.total


def test_compare_takes_no_other_value():
    with pytest.raises(fv.InputError, match="True, False or None"):
        fv.Equilibrated(compare="yes")
