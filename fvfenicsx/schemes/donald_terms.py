"""The box scheme face by face and corner by corner, for upwinding and for the estimators."""

import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import dual_faces, dual_volumes
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.forms import Forms, is_symmetric
from fvfenicsx.schemes.upwind import Weight, convected

# The least share of a regular simplex's conductance, which keeps a Peclet number finite.
_LEAST_CONDUCTANCE = 1e-12


class DonaldTerms:
    """The integrands of the box scheme in one cell, each with its measure.

    With upwinding, reaction and boundary terms take the vertex's value, to keep the signs of the
    matrix.

    Attributes:
        fluxes: For the dual face across each edge, the total flux.
        sources: For each corner, `f - c u`.
    """

    def __init__(self, equation: Equation, u: Expr, upwind: str | Weight, by_face: Expr) -> None:
        self._equation, self._u, self._mesh = equation, u, equation.domain.mesh
        self._cell = cell = Cell(self._mesh)
        self._symmetric = by_face is None and is_symmetric(equation)
        self.upwinded = equation.convective and upwind != "central"
        self.fluxes, self._convected = [], []
        for edge in range(len(simplex.edges(cell.dim))):
            A, b = equation.diffusion if by_face is None else by_face[edge], equation.velocity
            ends = [cell.at(u, corner) for corner in simplex.edges(cell.dim)[edge]]
            value = upwinded(A, b, cell, edge, upwind, *ends) if self.upwinded else u
            self._convected.append(value)
            self.fluxes.append((-A * equation.driving(ufl.grad(u)) + b * value, self.faces(edge)))
        self.sources = []
        for corner in range(cell.dim + 1):
            value = cell.at(u, corner) if self.upwinded else u
            self.sources.append((equation.supply - equation.loss * value, self.volumes(corner)))

    def faces(self, edge: int | None = None) -> ufl.Measure:
        """The dual face across an edge; by default, all of them."""
        data = self._equation.diffusion, self._equation.velocity, self._equation.body_force
        constant = all(is_cellwise(term) for term in data if term is not None)
        return dual_faces(self._mesh, 1 if constant else 2, edge=edge)

    def volumes(self, corner: int | None = None) -> ufl.Measure:
        """A corner of the cell; by default, all of them."""
        constant = is_cellwise(self._equation.supply) and is_cellwise(self._equation.loss)
        return dual_volumes(self._mesh, 1 if constant else 2, corner=corner)

    def forms(self, residual: ufl.Form) -> Forms:
        """A residual, with the terms that it is the sum of."""
        faces, flows, upwinding = [], [], []
        for edge, ((flux, dF), value) in enumerate(zip(self.fluxes, self._convected)):
            normal = self._cell.face_normal(edge)
            flow = ufl.dot(self._equation.velocity, normal)
            faces.append((ufl.dot(flux, normal), dF))
            flows.append((flow, dF))
            if self.upwinded:
                excess = (flow * (value - self._u)) ** 2 / ufl.sqrt(ufl.dot(normal, normal))
                upwinding.append((excess, dual_faces(self._mesh, 2, edge=edge)))
        return Forms(
            residual,
            faces,
            self.sources,
            symmetric=self._symmetric,
            flows=flows,
            upwinding=upwinding,
        )


def upwinded(
    diffusion: Expr, velocity: Expr, cell: Cell, edge: int, upwind: str | Weight, *ends: Expr
) -> Expr:
    """The convected value on a dual face, between the values at the edge's `ends`.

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
    floor = regular * ufl.max_value(1 - squared, _LEAST_CONDUCTANCE)
    z = flow / ufl.max_value(conductance, floor)
    return convected(upwind, z, *ends)
