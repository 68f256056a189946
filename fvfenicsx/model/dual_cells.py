"""Diffusion that is constant on each dual cell, as in Vohralik (2008)."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.submesh import Submesh
from fvfenicsx.dual.voronoi import DUALS, centres_of, shares
from fvfenicsx.errors import check_choice
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.geometry import with_fixed_geometry
from fvfenicsx.model.values import refuse_diffusion

AVERAGES = ("harmonic", "arithmetic")


@dataclass(frozen=True, eq=False)
class OnDualCells:
    """A scalar `diffusion` that has, on each vertex's dual cell, the value at that vertex.

    Finer dual cells do not nest in these, so such a problem cannot be refined.

    Args:
        values: A P1 `Function`, or any coefficient that is single-valued at the vertices.
        dual: "donald" or "voronoi".
    """

    values: Coefficient
    dual: str = "donald"

    def __post_init__(self) -> None:
        check_choice("dual", self.dual, DUALS)

    def expression(self, domain: Domain) -> Expr:
        return resolve("the values of OnDualCells", self.values, domain)


def corner_values(equation: Equation) -> np.ndarray:
    """(cell, corner) The diffusion. Where cells disagree about a vertex, the largest counts."""
    grid = equation.domain.grid
    values = on_cells(grid, equation.diffusion, np.eye(grid.dim + 1))
    refuse_diffusion(grid, ~(values > 0).all(axis=1), ~np.isfinite(values).all(axis=1))
    return grid.nodes.largest(grid.cells, values)[grid.cells]


def _mean(values: np.ndarray, weights: np.ndarray | float, averaging: str) -> np.ndarray:
    power = -1 if averaging == "harmonic" else 1
    return (weights * values**power).sum(axis=-1) ** power


def face_diffusion(equation: Equation, averaging: str) -> fem.Function | None:
    """For each edge of a cell, the average (3.4) or (3.5); `None` for ordinary diffusion."""
    if not equation.dual:
        return None
    grid = equation.domain.grid
    return grid.cell_function(
        _mean(corner_values(equation)[:, simplex.edges(grid.dim)], 0.5, averaging)
    )


def cell_diffusion(equation: Equation, averaging: str) -> fem.Function | None:
    """The mean on each cell; `None` for ordinary diffusion."""
    if not equation.dual:
        return None
    grid = equation.domain.grid
    centres = centres_of(grid, equation.dual)
    weights = 1 / (grid.dim + 1) if centres is None else shares(centres)[1]
    return grid.cell_function(_mean(corner_values(equation), weights, averaging))


def on_submesh(equation: Equation, dual: str) -> tuple[Submesh, Equation]:
    """The equation on the submesh: that of its own dual cells, if it has any, or else of `dual`."""
    domain = equation.domain
    submesh = Submesh(domain, centres_of(domain.grid, equation.dual or dual))
    fixed = equation.mapped(lambda data: with_fixed_geometry(domain.grid, data), dual=None)
    moved = fixed.moved(submesh.domain, submesh.nesting)
    if equation.dual:
        values = submesh.at_corners(corner_values(equation))
        moved = replace(moved, diffusion=submesh.domain.grid.cell_function(values))
    return submesh, moved
