"""The box scheme on Voronoi cells, in its edge form."""

import math
from typing import Any

import numpy as np
import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import point_measure
from fvfenicsx.dual.voronoi import circumcentres, shares
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.forms import Forms, boundary_terms, edge_residual
from fvfenicsx.schemes.stepping import stored_sources
from fvfenicsx.schemes.upwind import Weight, convected


class VoronoiForms:
    """Scheme (8) of Angermann's paper on errors of functionals, in conservative form.

    A Voronoi cell is no affine image of a reference cell, so its faces and volumes are data.
    Fluxes take their coefficients at edge midpoints, and sources take their mean on each cell.
    """

    def __init__(self, equation: Equation, upwind: str | Weight, by_face: Expr = None) -> None:
        grid = equation.domain.grid
        self._upwind, self._by_face = upwind, by_face
        edges, corners, facets = shares(circumcentres(grid))
        # A face of area m across an edge of length l spans the volume m l / d.
        self._areas = grid.cell_function(grid.dim * edges / grid.squared_lengths())
        self._volumes = grid.cell_function(corners)
        self._facets = grid.cell_function(grid.dim * facets) if grid.dim == 3 else None

    def __call__(self, equation: Equation, u: Expr) -> Forms:
        grid, mesh = equation.domain.grid, equation.domain.mesh
        cell, corners = Cell(mesh), range(grid.dim + 1)
        faces, flows, upwinding = [], [], []
        for edge, (first, second) in enumerate(simplex.edges(grid.dim)):
            along, dx = cell.edge(edge), midpoint_measure(mesh, edge)
            normal, length = self._areas[edge] * along, ufl.sqrt(ufl.dot(along, along))
            z = self._peclet(equation, cell, edge)
            value = convected(self._upwind, z, cell.at(u, first), cell.at(u, second))
            slope = equation.driving(ufl.grad(u))
            flux = -self._diffusion(equation, edge) * slope + equation.velocity * value
            faces.append((ufl.dot(flux, normal), dx))
            flows.append((ufl.dot(equation.velocity, normal), dx))
            excess = ufl.dot(equation.velocity, along) * (value - u)
            upwinding.append((self._areas[edge] * excess**2 / length, dx))
        volume = ufl.Measure("dx", mesh, metadata={"quadrature_degree": 3})
        sources = stored_sources(equation, u) or [
            (self._volumes[a] * (equation.supply - equation.loss * cell.at(u, a)), volume)
            for a in corners
        ]
        two_point = not equation.diffusion.ufl_shape or (
            grid.dim == 2 and is_cellwise(equation.diffusion)
        )
        forms = Forms(
            edge_residual(grid, faces, sources),
            faces,
            sources,
            symmetric=two_point and not equation.convective,
            flows=flows,
            upwinding=upwinding if equation.convective else [],
        )
        scale = 1
        if self._facets is not None:
            by_side = [cell.by_corner([self._facets[s, a] for a in corners]) for s in corners]
            scale = cell.by_corner(by_side, sign=-1)
        return boundary_terms(forms, equation, u, lumped=True, scale=scale)

    def _diffusion(self, equation: Equation, edge: int) -> Expr:
        """The diffusion on the dual face across an edge."""
        return equation.diffusion if self._by_face is None else self._by_face[edge]

    def _peclet(self, equation: Equation, cell: Cell, edge: int) -> Expr:
        along, diffusion = cell.edge(edge), self._diffusion(equation, edge)
        if not diffusion.ufl_shape:
            return ufl.dot(equation.velocity, along) / diffusion
        first, second = simplex.edges(cell.dim)[edge]
        conductance = -ufl.dot(diffusion * cell.gradients[first], cell.gradients[second])  # (12)
        floor = 1e-12 * ufl.tr(diffusion) / ufl.dot(along, along)
        return (
            self._areas[edge]
            * ufl.dot(equation.velocity, along)
            / ufl.max_value(conductance, floor)
        )


def midpoint_measure(mesh: Any, edge: int) -> ufl.Measure:
    """The cell's volume times the value at an edge's midpoint, as a limit from inside the cell.

    Data that jumps across the edge needs that limit. Two points give it exactly for linear data.
    """
    dim = mesh.topology.dim
    middle = np.eye(dim + 1)[simplex.edges(dim)[edge]].mean(axis=0)
    points = middle + np.array([[1e-6], [2e-6]]) * (simplex.centre(dim) - middle)
    return point_measure("dx", mesh, points, np.array([2.0, -1.0]) / math.factorial(dim))
