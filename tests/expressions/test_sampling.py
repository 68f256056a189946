"""The NumPy evaluation of UFL expressions, held to DOLFINx's compiled one."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import on_boundary, on_cells
from fvfenicsx.mesh import simplex
from helpers import COMM, distorted, integral


def fields(mesh):
    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    functions = []
    for element in ("DG", 0, (dim, dim)), ("P", 1), ("DG", 1, (dim,)), ("P", 3):
        functions.append(fem.Function(fem.functionspace(mesh, element)))
        functions[-1].x.array[:] = np.sin(np.arange(len(functions[-1].x.array)))
    tensor, linear, vector, cubic = functions
    s = 0.2 + 0.3 * x[0] * x[1]
    plain = [
        "sqrt",
        "exp",
        "ln",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
        "sign",
        "erf",
    ]
    return ufl.as_vector(
        [
            *(getattr(ufl, name)(s) for name in plain),
            ufl.atan2(x[1] - 0.4, x[0] - 0.6) + abs(linear) ** 1.5 / s + (-s) ** 3,
            ufl.conditional(ufl.And(x[0] < 0.4, ufl.Not(ufl.Or(linear > 0, s >= 0.3))), vector, x)[
                1
            ],
            ufl.min_value(linear, cubic) - ufl.max_value(s, 0.25),
            ufl.div(tensor * ufl.grad(cubic * linear) + vector * s),
            ufl.det(tensor) + ufl.inv(ufl.outer(x, vector) + 5 * ufl.Identity(dim))[0, 1],
            ufl.inner(
                fem.Constant(mesh, np.arange(dim * dim * 1.0).reshape(dim, dim)), ufl.grad(vector).T
            ),
        ]
    )


def test_programs_agree_with_compiled_expressions(dim):
    grid = distorted(dim, 2).grid
    field, points = fields(grid.mesh), simplex.rule(dim, 3).points
    Program(grid, [field])  # it is interpreted, not handed to DOLFINx
    compiled = fem.Expression(field, points[:, 1:].copy()).eval(grid.mesh, np.arange(grid.count))
    assert on_cells(grid, field, points) == pytest.approx(compiled, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize(
    "function", [ufl.sin, lambda s: ufl.bessel_J(1, s)], ids=["interpreted", "compiled"]
)
def test_facet_values_integrate_like_a_form(dim, function):
    grid = distorted(dim, 2).grid
    x, normal = ufl.SpatialCoordinate(grid.mesh), ufl.FacetNormal(grid.mesh)
    field, rule = (
        function(x[0] + 2 * x[1]) * ufl.dot(x + ufl.as_vector([1.0] * dim), normal),
        simplex.rule(dim - 1, 8),
    )
    values = on_boundary(grid, field, rule.points, grid.boundary.cells >= 0)
    weights = grid.x[grid.boundary.nodes, 1] @ rule.points.T * rule.weights
    found = COMM.allreduce((values * weights).sum(axis=1) @ grid.boundary.areas)
    assert found == pytest.approx(integral(field * x[1] * ufl.ds(degree=10)), rel=1e-7)
