"""The box scheme on Donald cells: a Petrov-Galerkin form against their indicators."""

import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.element import dual_space
from fvfenicsx.dual.quadrature import dual_faces, dual_volumes
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.sampling import Expr, is_cellwise
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.forms import Forms, boundary_terms, is_symmetric
from fvfenicsx.schemes.upwind import Weight, convected


def donald_forms(
    equation: Equation, u: Expr, upwind: str | Weight = "central", by_face: Expr = None
) -> Forms:
    """For each dual cell, the outflow of `-A grad u + b u` equals the integral of `f - c u`.

    This is (2.6) of Carstensen, Lazarov and Tomov (2005), and with full upwinding their (2.11).
    With upwinding, reaction and boundary terms take the vertex's value, to keep the signs of the
    matrix.

    Args:
        by_face: The diffusion on the dual face of each edge, in place of the equation's.
    """
    grid, mesh = equation.domain.grid, equation.domain.mesh
    cell, chi = Cell(mesh), ufl.TestFunction(dual_space(grid.space))
    edges, corners = range(len(simplex.edges(grid.dim))), range(grid.dim + 1)
    upwinded = equation.convective and upwind != "central"
    face_degree = 1 if is_cellwise(equation.diffusion) and is_cellwise(equation.velocity) else 2
    volume_degree = 1 if is_cellwise(equation.supply) and is_cellwise(equation.loss) else 2
    faces = [dual_faces(mesh, face_degree, edge=edge) for edge in edges]
    volumes = [dual_volumes(mesh, volume_degree, corner=corner) for corner in corners]

    diffusions = [equation.diffusion if by_face is None else by_face[edge] for edge in edges]
    values = [
        _upwinded(diffusions[edge], equation.velocity, cell, u, edge, upwind) if upwinded else u
        for edge in edges
    ]
    fluxes = [-a * ufl.grad(u) + equation.velocity * value for a, value in zip(diffusions, values)]
    sources = [
        equation.supply - equation.loss * (cell.at(u, a) if upwinded else u) for a in corners
    ]
    if upwinded or by_face is not None:
        residual = -sum(ufl.dot(flux, ufl.grad(chi)) * dx for flux, dx in zip(fluxes, faces))
        residual -= sum(source * chi * dx for source, dx in zip(sources, volumes))
    else:
        residual = -ufl.dot(fluxes[0], ufl.grad(chi)) * dual_faces(mesh, face_degree)
        residual -= sources[0] * chi * dual_volumes(mesh, volume_degree)

    normals = [cell.face_normal(edge) for edge in edges]
    flows = [ufl.dot(equation.velocity, normal) for normal in normals]
    forms = Forms(
        residual,
        [(ufl.dot(flux, normal), dx) for flux, normal, dx in zip(fluxes, normals, faces)],
        list(zip(sources, volumes)),
        symmetric=by_face is None and is_symmetric(equation),
        flows=list(zip(flows, faces)),
        upwinding=[
            (
                (flow * (value - u)) ** 2 / ufl.sqrt(ufl.dot(normal, normal)),
                dual_faces(mesh, 2, edge=e),
            )
            for e, flow, value, normal in zip(edges, flows, values, normals)
            if upwinded
        ],
    )
    return boundary_terms(forms, equation, u, lumped=upwinded)


def _upwinded(
    diffusion: Expr, velocity: Expr, cell: Cell, u: Expr, edge: int, upwind: str | Weight
) -> Expr:
    """The convected value on a dual face.

    Its Peclet number is the flow through the face over the edge's conductance, the negated entry
    of the stiffness matrix: (12) of Angermann. That makes the scheme monotone wherever diffusion
    alone is. But opposite a right angle the conductance is 0, which would mean full upwinding, and
    first order, however weak the flow. So where the edge's own Peclet number is below 1, the
    conductance is kept above a share of the value that it has in a regular simplex.
    """
    first, second = simplex.edges(cell.dim)[edge]
    across = cell.across(edge)
    flow = ufl.dot(velocity, across)
    conductance = -ufl.dot(diffusion * cell.gradients[first], cell.gradients[second])
    regular = (cell.dim + 1) / 2 * ufl.dot(diffusion * across, across)
    squared = ufl.dot(velocity, velocity) * ufl.dot(across, across) / regular**2
    floor = regular * ufl.max_value(1 - squared, 1e-12)
    z = flow / ufl.max_value(conductance, floor)
    return convected(upwind, z, cell.at(u, first), cell.at(u, second))
