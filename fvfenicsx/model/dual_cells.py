"""Diffusion that is constant on each dual cell, as in Vohralik (2008)."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.clipping import Clipping
from fvfenicsx.dual.squares import Squares
from fvfenicsx.dual.submesh import Submesh
from fvfenicsx.dual.voronoi import DUALS, circumcentres, shares
from fvfenicsx.errors import check_choice
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.geometry import with_fixed_geometry
from fvfenicsx.model.values import refuse_diffusion
from fvfenicsx.parallel import global_any

AVERAGES = ("harmonic", "arithmetic")


@dataclass(frozen=True, eq=False)
class OnDualCells:
    """A scalar `diffusion` that has, on each vertex's dual cell, the value at that vertex.

    Such a problem can be refined only where finer dual cells nest in these: for Voronoi cells on a
    uniform 2D grid, which are squares and are split into nine.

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


@dataclass(frozen=True, eq=False)
class SquareCells:
    """Where the squares of an equation come from.

    Attributes:
        first: The equation before any was split.
        values: Its diffusion at all of its nodes.
        numbers: (cell, vertex) The square in the `layout`.
        centres: As `Submesh` takes them.
    """

    first: Equation
    layout: Squares
    values: np.ndarray
    numbers: np.ndarray
    centres: np.ndarray | None = None


def centres_of(equation: Equation, dual: str) -> np.ndarray | None:
    """Where the borders of the dual cells meet, as `Submesh` takes it."""
    return voronoi_centres(equation) if dual == "voronoi" else None


def voronoi_centres(equation: Equation) -> np.ndarray:
    return equation.squares.centres if equation.squares else circumcentres(equation.domain.grid)


def clipping_of(domain: Domain, centres: np.ndarray | None) -> Clipping | None:
    """The Voronoi cells, if obtuse triangles let some reach beyond their patches."""
    if centres is None or not global_any(domain.grid.comm, centres < 0):
        return None
    return Clipping(domain)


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
    grid, centres = equation.domain.grid, centres_of(equation, equation.dual)
    values, power = corner_values(equation), -1 if averaging == "harmonic" else 1
    if clipping := clipping_of(equation.domain, centres):
        parts = np.abs(np.linalg.det(clipping.weights)) * clipping.at_sites(values) ** power
        return grid.cell_function(np.bincount(clipping.cells, parts, grid.count) ** (1.0 * power))
    weights = 1 / (grid.dim + 1) if centres is None else shares(centres)[1]
    return grid.cell_function(_mean(values, weights, averaging))


def on_submesh(equation: Equation, dual: str) -> tuple[Submesh, Equation]:
    """The equation on the submesh: that of its own dual cells, if it has any, or else of `dual`.

    In obtuse triangles those are not the true cells; `on_clipping` has them.
    """
    submesh = Submesh(equation.domain, centres_of(equation, equation.dual or dual))
    values = submesh.at_corners(corner_values(equation)) if equation.dual else None
    return submesh, _moved(equation, submesh.domain, submesh.nesting, values)


def on_clipping(equation: Equation) -> tuple[Nesting, Equation] | None:
    """The equation on the pieces of its Voronoi cells, unless the submesh has them."""
    centres = centres_of(equation, equation.dual) if equation.dual else None
    if not (clipping := clipping_of(equation.domain, centres)):
        return None
    domain, nesting, rows = clipping.meshed()
    values = clipping.at_sites(corner_values(equation))[rows]
    return nesting, _moved(equation, domain, nesting, values)


def _moved(
    equation: Equation, domain: Domain, nesting: Nesting, diffusion: np.ndarray | None
) -> Equation:
    grid = equation.domain.grid
    fixed = equation.mapped(lambda data: with_fixed_geometry(grid, data), dual=None, squares=None)
    moved = fixed.moved(domain, nesting)
    if diffusion is None:
        return moved
    return replace(moved, diffusion=domain.grid.cell_function(diffusion))
