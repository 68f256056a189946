"""Functions on a refined mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from helpers import cube, integral


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("P", 3), ("DG", 1), ("RT", 2)])
def test_functions_are_transferred_exactly(dim, element):
    domain = cube(dim, 2)
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.interpolate(
        lambda x: np.sin(3 * x[:dim]) if function.ufl_shape else np.sin(3 * x[0] + x[1])
    )
    source = ufl.inner(function, function)
    finer = fv.refine(fv.refine(fv.Problem(domain, source=source), [0]))
    dx = ufl.dx(degree=8)
    weights = [ufl.SpatialCoordinate(d.mesh)[0] for d in (domain, finer.domain)]
    assert integral(finer.equation.source * weights[1] * dx) == pytest.approx(
        integral(source * weights[0] * dx), rel=1e-12
    )
