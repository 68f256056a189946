"""The box scheme on Donald cells: a Petrov-Galerkin form against their indicators."""

import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.element import dual_space
from fvfenicsx.dual.quadrature import dual_boundary, dual_faces, dual_volumes
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.sampling import Expr, is_cellwise
from fvfenicsx.model.problem import Equation
from fvfenicsx.schemes.forms import Forms


def donald_forms(equation: Equation, u: Expr) -> Forms:
    """For each dual cell, the outflow of `-A grad u` equals the integral of `f - c u`.

    This is (2.6) of Carstensen, Lazarov and Tomov (2005).
    """
    grid, mesh = equation.domain.grid, equation.domain.mesh
    cell, chi = Cell(mesh), ufl.TestFunction(dual_space(grid.space))
    flux, source = equation.flux(u), equation.source - equation.reaction * u
    face_degree = 1 if is_cellwise(flux) else 2
    volume_degree = 1 if is_cellwise(equation.source) and is_cellwise(equation.reaction) else 2

    residual = -ufl.dot(flux, ufl.grad(chi)) * dual_faces(mesh, face_degree)
    residual -= source * chi * dual_volumes(mesh, volume_degree)
    boundary = []
    for side, measure in equation.on_sides(dual_boundary(mesh)):
        if side in equation.open_sides:
            boundary.append((side.facets, side.outflow(u, equation.normal_velocity)))
            residual += boundary[-1][1] * chi * measure

    edges = range(len(simplex.edges(grid.dim)))
    operator = [equation.diffusion, equation.reaction, *(side.transfer for side in equation.sides)]
    return Forms(
        residual,
        [
            (ufl.dot(flux, cell.face_normal(e)), dual_faces(mesh, face_degree, edge=e))
            for e in edges
        ],
        [(source, dual_volumes(mesh, volume_degree, corner=a)) for a in range(grid.dim + 1)],
        boundary,
        symmetric=all(map(is_cellwise, operator)),
    )
