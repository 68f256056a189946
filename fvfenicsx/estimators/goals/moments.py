"""Linear functionals, applied to the Lagrange functions of a degree and of the next."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx._compat import rebuilt
from fvfenicsx._jit import compile_form
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.lagrange import Unknowns, at_vertices
from fvfenicsx.model.footprints import Footprint
from fvfenicsx.ranges.forms import Term, split
from fvfenicsx.ranges.means import factors, unresolved, weight_means, weighted_means


@dataclass(frozen=True)
class Moments:
    """A linear functional, applied to each `fine` basis function of some `Spaces`.

    Attributes:
        unresolved: For each cell, what its steps and peaks may add for a function of size 1.
    """

    values: np.ndarray
    unresolved: np.ndarray | float = 0.0

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.values + other.values, self.unresolved + other.unresolved)

    def __sub__(self, other: "Moments") -> "Moments":
        return self + Moments(-other.values, other.unresolved)


class Spaces:
    """A solution's `coarse` space, and the `fine` one of the next degree that tests residuals."""

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree = grid, degree
        self.coarse, self.fine = Unknowns(grid, degree), Unknowns(grid, degree + 1)
        self.test = ufl.TestFunction(self.fine.space)
        self._embedding = simplex.basis(degree, lagrange.nodes(grid.dim, degree + 1))
        self._counts = self.fine.halo.assemble(self.fine.cells, 1.0)

    def moments(self, form: ufl.Form | None) -> Moments:
        """Of a form in `test`."""
        values, (forms, terms) = np.zeros(self.fine.halo.size), split(self.grid, form)
        for part in forms:
            fem.assemble_vector(values, compile_form(part))
        return sum(map(self._term_moments, terms), Moments(self.fine.halo.sum(values)))

    def _term_moments(self, term: Term) -> Moments:
        """From the integrals of the factors of `v` and its derivatives, times each polynomial."""
        grid, simplices, dim = self.grid, term.simplices, self.grid.dim
        cells, field = simplices.cells, _factors_of(self.test, term.integrand, dim)
        degree, nodes = self.fine.degree, lagrange.nodes(simplices.dim, self.fine.degree)
        found = unresolved(simplices, [field], degree)
        products = nodes[:, factors(simplices.dim, degree)].prod(axis=2)
        to_nodes = np.linalg.inv(products / weight_means(simplices.dim, degree)).T
        amounts = to_nodes @ weighted_means(simplices, field, found, degree)
        amounts *= simplices.measures[:, None, None]
        if simplices.sides is not None:  # the facet's nodes are some of the cell's
            points = nodes @ np.eye(dim + 1)[grid.facet_corners(cells, simplices.sides)]
            amounts = simplex.basis(degree, points).mT @ amounts

        # (axis, node, dof) A derivative is a polynomial too, so two of these give a second one.
        table = simplex.lagrange(dim, degree).tabulate(1, simplex.lagrange(dim, degree).points)
        slopes, inverse = table[1:, :, :, 0], grid.gradients[cells, 1:]
        first = amounts[:, :, 1 : dim + 1]
        if amounts.shape[2] > dim + 1:
            second = amounts[:, :, dim + 1 :].reshape(*first.shape, dim)
            first = first + np.einsum("knij,kaj,anm->kmi", second, inverse, slopes, optimize=True)
        local = amounts[:, :, 0] + np.tensordot(inverse @ first.mT, slopes, 2)
        steepest = np.linalg.norm(grid.gradients[cells[found.rows]], axis=2).max(axis=1)
        deviations = found.deviations[0] * simplices.measures[found.rows, None]
        rough = deviations[:, 0] + steepest * np.linalg.norm(deviations[:, 1 : dim + 1], axis=1)
        return Moments(
            self.fine.halo.assemble(self.fine.cells[cells], local),
            np.bincount(cells[found.rows], rough, grid.count),
        )

    def point_moments(self, cells: np.ndarray, weights: np.ndarray, amounts: np.ndarray) -> Moments:
        """Of point sources, at (n, d + 1) barycentric `weights` in `cells`."""
        local = amounts[:, None] * simplex.basis(self.fine.degree, weights)
        return Moments(self.fine.halo.assemble(self.fine.cells[cells], local))

    def source_moments(self, place: Footprint) -> Moments:
        """Of the source that is linear on each cell, and has these rates at the corners."""
        dim, degree = self.grid.dim, self.fine.degree
        rule = simplex.rule(dim, degree + 1)
        products = rule.points.T * rule.weights @ simplex.basis(degree, rule.points)
        local = place.rates @ np.linalg.solve(simplex.mass(dim), products)
        return Moments(self.fine.halo.assemble(self.fine.cells[place.cells], local))

    def restricted(self, moments: Moments) -> np.ndarray:
        """The functional, applied to each `coarse` basis function."""
        shares = (moments.values / self._counts)[self.fine.cells]
        return self.coarse.halo.assemble(self.coarse.cells, shares @ self._embedding)

    def embedded(self, values: np.ndarray) -> np.ndarray:
        """The `fine` dofs of a function with these `coarse` ones."""
        return gathered(self.fine, values[self.coarse.cells] @ self._embedding.T)

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """The `coarse` dofs that interpolate a function with these `fine` ones."""
        table = simplex.basis(self.fine.degree, lagrange.nodes(self.grid.dim, self.degree))
        return gathered(self.coarse, values[self.fine.cells] @ table.T)

    def function(self, values: np.ndarray, sag: np.ndarray | float = 0.0) -> fem.Function:
        """The `fine` function that is a `sag` above the one with these `coarse` dofs."""
        result = fem.Function(self.fine.space)
        result.x.array[:] = self.embedded(values) + sag
        return result

    def at_vertices(self, u: fem.Function) -> fem.Function:
        """The P1 interpolant of a `coarse` function."""
        return u if self.degree == 1 else at_vertices(self.grid, u)

    def to_cells(self, amounts: np.ndarray) -> np.ndarray:
        """Each `fine` dof's amount, shared equally among its cells."""
        return (amounts / self._counts)[self.fine.cells].sum(axis=1)


def gathered(unknowns: Unknowns, local: np.ndarray) -> np.ndarray:
    """The dofs of a continuous function, from its (cell, dof) values."""
    result = np.full(unknowns.halo.size, -np.inf)
    result[unknowns.cells] = local
    return unknowns.halo.max(result)


def _factors_of(v: Expr, integrand: Expr, dim: int) -> Expr:
    """What multiplies v, each of its derivatives and, if any occur, each of its second ones."""
    derivatives = [v, ufl.grad(v), ufl.grad(ufl.grad(v))]
    orders = 3 if derivatives[2] in set(unique_pre_traversal(integrand)) else 2
    entries = []
    for order in range(orders):
        for unit in np.eye(dim**order):
            values = {d: ufl.zero(*d.ufl_shape) for d in derivatives}
            chosen = unit.reshape((dim,) * order).tolist()
            values[derivatives[order]] = ufl.as_tensor(chosen) if order else ufl.as_ufl(chosen)
            entries.append(_substitute(integrand, values))
    return ufl.as_vector(entries)


def _substitute(node: Expr, known: dict[Expr, Expr]) -> Expr:
    """`ufl.replace`, for operators too. `known` gains every node on the way."""
    if node not in known:
        operands = [_substitute(operand, known) for operand in node.ufl_operands]
        same = all(new is old for new, old in zip(operands, node.ufl_operands))
        known[node] = node if same else rebuilt(node, operands)
    return known[node]
