"""A scheme with one unknown for each vertex, as UFL: its residual, and its fluxes and sources."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import ufl

from fvfenicsx.dual.balance import DualBalance, incidence, with_boundary
from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.element import Indicator
from fvfenicsx.dual.quadrature import dual_boundary, dual_rule
from fvfenicsx.expressions.integrals import CellIntegrals
from fvfenicsx.expressions.sampling import Resampler
from fvfenicsx.expressions.structure import Expr, is_cellwise, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.stepping import lumped_side

type Integral = tuple[Expr, ufl.Measure]


@dataclass(frozen=True)
class Forms:
    """The terms of a scheme, for one expression `u`.

    Attributes:
        residual: The scheme: outflow less source, against its test function.
        faces: For each edge of a cell, the flow through its dual face.
        sources: For each corner, its source.
        boundary: For each open side, its facets and its outflow density.
        hats: Whether the boundary terms are tested with hat functions rather than indicators.
        symmetric: Whether the Jacobian is.
        flows: For each edge, the flow of `b` through its dual face.
        boundary_flow: For convection as `b . grad u`, the outflow density of `b`.
        upwinding: For each edge, if the scheme upwinds, the integral over its dual face of the
            square of `b . n` times the convected value less `u`.
        lumped_sources, lumped_boundary: Further terms like those above, taken at the vertices.
    """

    residual: ufl.Form
    faces: list[Integral]
    sources: list[Integral]
    boundary: list[tuple[np.ndarray, Expr]] = field(default_factory=list)
    hats: bool = False
    symmetric: bool = False
    flows: list[Integral] = field(default_factory=list)
    boundary_flow: Expr = None
    upwinding: list[Integral] = field(default_factory=list)
    lumped_sources: list[Integral] = field(default_factory=list)
    lumped_boundary: list[tuple[np.ndarray, Expr]] = field(default_factory=list)


type Discretization = Callable[[Equation, Expr], Forms]


def is_symmetric(equation: Equation) -> bool:
    """Whether the box scheme's matrix is symmetric."""
    operator = [equation.diffusion, equation.loss, *(side.transfer for side in equation.sides)]
    return not equation.convective and all(map(is_cellwise, operator))


def edge_residual(grid: Grid, faces: list[Integral], sources: list[Integral]) -> ufl.Form:
    """The form of flows along edges and of sources at corners."""
    cell, v = Cell(grid.mesh), ufl.TestFunction(grid.space)
    rises = [ufl.dot(ufl.grad(v), cell.edge(edge)) for edge in range(len(faces))]
    form = -sum(flow * rise * dx for (flow, dx), rise in zip(faces, rises))
    return form - sum(source * cell.at(v, a) * dx for a, (source, dx) in enumerate(sources))


def boundary_terms(
    forms: Forms, equation: Equation, u: Expr, *, lumped: bool, scale: Expr = 1
) -> Forms:
    """Add the boundary conditions of a box scheme, and its term for convection as `b . grad u`.

    That term is the vertex's value times the net outflow of `b` from its dual cell, so that
    constants solve the scheme exactly.

    Args:
        lumped: Whether the conditions see the vertex's value in place of `u`.
        scale: A dual cell's part of a boundary facet, over the Donald cell's.
    """
    mesh, v = equation.domain.mesh, forms.residual.arguments()[0]
    cell, residual, boundary = Cell(mesh), forms.residual, []
    indicators = isinstance(v.ufl_element(), Indicator)
    chi = v if indicators else cell.lumped(v)
    for side, ds in equation.on_sides(dual_boundary(mesh)):
        if side in equation.open_sides:
            seen, value = (lumped_side(side, cell), cell.lumped(u)) if lumped else (side, u)
            density = scale * seen.outflow(value, equation.normal_velocity)
            boundary.append((side.facets, density))
            residual += density * chi * ds
        if equation.advective:
            residual -= scale * equation.normal_velocity * cell.lumped(u) * chi * ds
    if not equation.advective:
        return replace(forms, residual=residual, boundary=boundary)
    for (flow, dx), (i, j) in zip(forms.flows, simplex.edges(cell.dim)):
        if (
            indicators
        ):  # on a dual face chi is 1/2 for both vertices, and its gradient tells them apart
            normal = simplex.gradients(cell.dim)[j] - simplex.gradients(cell.dim)[i]
            jump = ufl.dot(ufl.grad(v), cell.vertices[j] - cell.vertices[i]) * float(
                np.linalg.norm(normal) / 2
            )
            ends = v - jump / 2, v + jump / 2
        else:
            ends = cell.at(v, i), cell.at(v, j)
        residual -= flow * (cell.at(u, i) * ends[0] - cell.at(u, j) * ends[1]) * dx
    return replace(
        forms, residual=residual, boundary=boundary, boundary_flow=scale * equation.normal_velocity
    )


class Balancer:
    """Evaluates the terms of a scheme for the current values of its functions."""

    def __init__(self, equation: Equation, forms: Forms) -> None:
        grid = equation.domain.grid
        self._grid, self._forms = grid, forms
        self._wells = equation.well_sources()[0] if equation.wells else None
        self._rule = dual_rule(grid.dim - 1, 2)
        self._boundary = [
            (facets, Resampler(grid, density, self._rule.points))
            for facets, density in forms.boundary
            if not is_zero(density)
        ]
        self._lumped = [(f, Resampler(grid, d, np.eye(grid.dim))) for f, d in forms.lumped_boundary]
        flow = forms.boundary_flow
        self._flow = None if flow is None else Resampler(grid, flow, self._rule.points)
        terms = [*forms.faces, *forms.sources, *forms.lumped_sources]
        self._integrals = CellIntegrals(grid, terms + (forms.flows if equation.advective else []))

    def __call__(self, u: np.ndarray) -> DualBalance:
        """The balance, with no flow yet through Dirichlet facets. `u` holds the nodal values."""
        grid, forms = self._grid, self._forms
        ends = np.cumsum([len(forms.faces), len(forms.sources), len(forms.lumped_sources)])
        faces, sources, lumps, carried = np.hsplit(self._integrals(), ends)
        sources = sources + lumps if forms.lumped_sources else sources
        pieces, stretching = self.outflows(), None
        if self._flow is not None:
            through = self._pieces(self._flow, np.ones(len(pieces), bool))
            stretching = u[grid.cells] * with_boundary(grid, carried @ incidence(grid.dim), through)
        sources = sources if self._wells is None else sources + self._wells
        return DualBalance(grid, faces, sources, pieces, stretching)

    def outflows(self) -> np.ndarray:
        """(row, vertex) Through the facets that are not Dirichlet."""
        grid = self._grid
        pieces = np.zeros(grid.boundary.nodes.shape)
        for facets, density in self._boundary:
            pieces[facets] = self._pieces(density, facets)
        for facets, density in self._lumped:
            pieces[facets] += grid.boundary.areas[facets, None] / grid.dim * density(facets)
        return pieces

    def _pieces(self, density: Resampler, facets: np.ndarray) -> np.ndarray:
        grid, rule = self._grid, self._rule
        tests = rule.points if self._forms.hats else np.eye(grid.dim)[rule.points.argmax(axis=1)]
        values = density(facets)
        return grid.boundary.areas[facets, None] * (values @ (tests * rule.weights[:, None]))
