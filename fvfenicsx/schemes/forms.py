"""A scheme with one unknown for each vertex, as UFL: its residual, and its fluxes and sources."""

from dataclasses import dataclass

import numpy as np
import ufl

from fvfenicsx.dual.balance import DualBalance, incidence, with_boundary
from fvfenicsx.dual.quadrature import dual_rule
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.sampling import CellIntegrals, Expr, is_zero, on_boundary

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
        stretching: For convection as `b . grad u`: the flow of `b` through each dual face, and
            its outflow density on the boundary.
    """

    residual: ufl.Form
    faces: list[Integral]
    sources: list[Integral]
    boundary: list[tuple[np.ndarray, Expr]]
    hats: bool = False
    symmetric: bool = False
    stretching: tuple[list[Integral], Expr] | None = None


class Balancer:
    """Evaluates the terms of a scheme for the current values of its functions."""

    def __init__(self, grid: Grid, forms: Forms) -> None:
        self._grid, self._forms = grid, forms
        terms = [*forms.faces, *forms.sources, *(forms.stretching or [[]])[0]]
        self._integrals = CellIntegrals(grid, terms)

    def __call__(self, u: np.ndarray) -> DualBalance:
        """The balance, with no flow yet through Dirichlet facets. `u` holds the nodal values."""
        grid, forms = self._grid, self._forms
        edges, corners = len(forms.faces), len(forms.sources)
        faces, sources, carried = np.hsplit(self._integrals(), [edges, edges + corners])
        pieces = np.zeros(grid.boundary.nodes.shape)
        for facets, density in forms.boundary:
            pieces[facets] = self._pieces(density, facets)
        stretching = None
        if forms.stretching:
            through = self._pieces(forms.stretching[1], np.ones(len(pieces), bool))
            stretching = u[grid.cells] * with_boundary(grid, carried @ incidence(grid.dim), through)
        return DualBalance(grid, faces, sources, pieces, stretching)

    def _pieces(self, density: Expr, facets: np.ndarray) -> np.ndarray:
        grid = self._grid
        if is_zero(density):
            return np.zeros((facets.sum(), grid.dim))
        rule = dual_rule(grid.dim - 1, 2)
        tests = rule.points if self._forms.hats else np.eye(grid.dim)[rule.points.argmax(axis=1)]
        values = on_boundary(grid, density, rule.points, facets)
        return grid.boundary.areas[facets, None] * (values @ (tests * rule.weights[:, None]))
