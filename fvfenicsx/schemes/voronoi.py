"""The box scheme on Voronoi cells, in its edge form."""

import math
from typing import Any

import numpy as np
import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import point_measure
from fvfenicsx.dual.squares import face_normals
from fvfenicsx.dual.voronoi import shares
from fvfenicsx.expressions.sampling import on_boundary
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.model.dual_cells import voronoi_centres
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.forms import Forms, boundary_terms, edge_residual
from fvfenicsx.schemes.stepping import stored_sources
from fvfenicsx.schemes.upwind import Weight, convected


class VoronoiForms:
    """Scheme (8) of Angermann's paper on errors of functionals, in conservative form.

    A Voronoi cell is no affine image of a reference cell, so its faces and volumes are data.
    Fluxes take their coefficients at edge midpoints, and sources take their mean on each cell.
    Between squares of two sizes a face is not normal to its edge: that is (3.6) of Vohralik (2008).
    """

    def __init__(self, equation: Equation, upwind: str | Weight, by_face: Expr = None) -> None:
        grid = equation.domain.grid
        self._upwind, self._by_face = upwind, by_face
        edges, corners, facets = shares(centres := voronoi_centres(equation))
        # A face of area m across an edge of length l spans the volume m l / d.
        self._areas = grid.cell_function(grid.dim * edges / grid.squared_lengths())
        self._volumes = grid.cell_function(corners)
        uneven = grid.dim == 3 or equation.squares
        self._facets = grid.cell_function(grid.dim * facets) if uneven else None
        self._normals = None
        if equation.squares:
            normals = face_normals(grid, centres) / grid.volumes[:, None, None]
            self._normals = grid.cell_function(normals)

    def __call__(self, equation: Equation, u: Expr) -> Forms:
        grid, mesh = equation.domain.grid, equation.domain.mesh
        cell, corners = Cell(mesh), range(grid.dim + 1)
        faces, flows, upwinding = [], [], []
        for edge, (first, second) in enumerate(simplex.edges(grid.dim)):
            along, dx = cell.edge(edge), midpoint_measure(mesh, edge)
            length = ufl.sqrt(ufl.dot(along, along))
            normal = self._areas[edge] * along if self._normals is None else self._normals[edge, :]
            z = self._peclet(equation, cell, edge)
            value = convected(self._upwind, z, cell.at(u, first), cell.at(u, second))
            slope = equation.driving(ufl.grad(u))
            flux = -self._diffusion(equation, edge) * slope + equation.velocity * value
            faces.append((ufl.dot(flux, normal), dx))
            flows.append((ufl.dot(equation.velocity, normal), dx))
            excess = ufl.dot(equation.velocity, along) * (value - u)
            upwinding.append((abs(self._areas[edge]) * excess**2 / length, dx))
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
            symmetric=two_point and not (equation.convective or equation.squares),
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
        if self._normals is not None:
            flow = ufl.dot(equation.velocity, self._normals[edge, :])
            return flow / (diffusion * ufl.max_value(self._areas[edge], 1e-100))
        if not diffusion.ufl_shape:
            return ufl.dot(equation.velocity, along) / diffusion
        first, second = simplex.edges(cell.dim)[edge]
        conductance = -ufl.dot(diffusion * cell.gradients[first], cell.gradients[second])  # (12)
        floor = 1e-12 * ufl.tr(diffusion) / ufl.dot(along, along)
        area = self._areas[edge]  # negative opposite an obtuse angle, as the conductance then is
        flow = abs(area) * ufl.dot(equation.velocity, along)
        return flow / ufl.max_value(ufl.sign(area) * conductance, floor)


def boundary_outflows(equation: Equation, u: Expr) -> np.ndarray:
    """(row, vertex) The flux at each vertex of the boundary, through its part of the facet."""
    grid, rows = equation.domain.grid, equation.domain.grid.boundary
    flux = ufl.dot(equation.at(u).flux(u), ufl.FacetNormal(grid.mesh))
    densities = on_boundary(grid, flux, np.eye(grid.dim), np.ones(len(rows.cells), bool))
    parts = shares(voronoi_centres(equation)[rows.cells])[2][np.arange(len(rows.cells)), rows.sides]
    return densities * rows.areas[:, None] * np.take_along_axis(parts, rows.corners, axis=1)


def midpoint_measure(mesh: Any, edge: int) -> ufl.Measure:
    """The cell's volume times the value at an edge's midpoint, as a limit from inside the cell.

    Data that jumps across the edge needs that limit. Two points give it exactly for linear data.
    """
    dim = mesh.topology.dim
    middle = np.eye(dim + 1)[simplex.edges(dim)[edge]].mean(axis=0)
    points = middle + np.array([[1e-6], [2e-6]]) * (simplex.centre(dim) - middle)
    return point_measure("dx", mesh, points, np.array([2.0, -1.0]) / math.factorial(dim))
