"""Linear functionals, applied to the hat functions and the bubbles of the edges."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx._compat import rebuilt
from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import incidence
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.ranges.forms import Term, split
from fvfenicsx.ranges.means import factors, unresolved, weight_means, weighted_means


@dataclass(frozen=True)
class Moments:
    """A linear functional, applied to each hat function and to each edge's bubble `4 l_a l_b`.

    Attributes:
        unresolved: For each cell, what its steps and peaks may add for a function of size 1.
    """

    hats: np.ndarray
    bubbles: np.ndarray
    unresolved: np.ndarray | float = 0.0

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.hats + other.hats, self.bubbles + other.bubbles, self.unresolved + other.unresolved
        )

    def __sub__(self, other: "Moments") -> "Moments":
        return self + Moments(-other.hats, -other.bubbles, other.unresolved)


class Quadratics:
    """The P2 space, in which residuals are tested."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.space = grid, fem.functionspace(grid.mesh, ("Lagrange", 2))
        self.test = ufl.TestFunction(self.space)
        self._edges, self._halo = grid.entities(1)
        self._at_vertices, self._at_edges = np.hsplit(
            self.space.dofmap.list[: grid.count], [grid.dim + 1]
        )

    def moments(self, form: ufl.Form | None) -> Moments:
        """Of a form in `test`."""
        grid, values = self.grid, la.vector(self.space.dofmap.index_map)
        forms, terms = split(grid, form)
        for part in forms:
            fem.assemble_vector(values.array, compile_form(part))
        values.scatter_reverse(la.InsertMode.add)
        values.scatter_forward()
        bubbles = self._halo.largest(self._edges, values.array[self._at_edges], -np.inf)
        hats = grid.nodes.largest(grid.cells, values.array[self._at_vertices], -np.inf)
        # A hat function is its vertex's P2 function, plus half of each bubble around it.
        halves = (bubbles / self._halo.assemble(self._edges, 2.0))[self._edges]
        hats = hats + grid.nodes.assemble(grid.cells, halves @ np.abs(incidence(grid.dim)))
        return sum(map(self._term_moments, terms), Moments(hats, bubbles))

    def _term_moments(self, term: Term) -> Moments:
        """From the integrals of the factors of `v` and its derivatives, times each `l_a l_b`."""
        grid, simplices, dim = self.grid, term.simplices, self.grid.dim
        cells, field = simplices.cells, _factors_of(self.test, term.integrand, dim)
        found = unresolved(simplices, [field], 2)
        amounts = weighted_means(simplices, field, found, 2) * simplices.measures[:, None, None]
        amounts *= weight_means(simplices.dim, 2)[:, None]
        pairs = factors(simplices.dim, 2)
        if simplices.sides is not None:
            pairs = grid.facet_corners(cells, simplices.sides)[:, pairs]
        table = np.zeros((len(cells), dim + 1, dim + 1, amounts.shape[2]))
        rows, (a, b) = np.arange(len(cells))[:, None], np.moveaxis(pairs, -1, 0)
        table[rows, a, b] = table[rows, b, a] = amounts

        gradients, linear = grid.gradients[cells], table.sum(axis=2)
        slopes = np.einsum("kai,kbi->kab", linear[:, :, 1 : dim + 1], gradients)
        products = table[..., 0] + slopes + slopes.transpose(0, 2, 1)
        if amounts.shape[2] > dim + 1:
            hessians = linear[:, :, dim + 1 :].sum(axis=1).reshape(-1, dim, dim)
            bends = gradients @ hessians @ gradients.transpose(0, 2, 1)
            products += bends + bends.transpose(0, 2, 1)
        first, second = simplex.edges(dim).T
        steepest = np.linalg.norm(gradients[found.rows], axis=2).max(axis=1)
        deviations = found.deviations[0] * simplices.measures[found.rows, None]
        rough = deviations[:, 0] + steepest * np.linalg.norm(deviations[:, 1 : dim + 1], axis=1)
        return Moments(
            grid.nodes.assemble(grid.cells[cells], linear[:, :, 0] + slopes.sum(axis=1)),
            self._halo.assemble(self._edges[cells], 4 * products[:, first, second]),
            np.bincount(cells[found.rows], rough, grid.count),
        )

    def point_moments(self, cells: np.ndarray, weights: np.ndarray, amounts: np.ndarray) -> Moments:
        """Of point sources, at (n, d + 1) barycentric `weights` in `cells`."""
        bubbles = 4 * weights[:, simplex.edges(self.grid.dim)].prod(axis=2)
        return Moments(
            self.grid.nodes.assemble(self.grid.cells[cells], amounts[:, None] * weights),
            self._halo.assemble(self._edges[cells], amounts[:, None] * bubbles),
        )

    def function(self, nodes: np.ndarray, bubbles: np.ndarray) -> fem.Function:
        """The function with these coefficients of the hats and the bubbles."""
        grid, result = self.grid, fem.Function(self.space)
        middles = nodes[grid.cells] @ np.abs(incidence(grid.dim)).T / 2 + bubbles[self._edges]
        grid.write(result, np.hstack([nodes[grid.cells], middles]))
        return result

    def to_cells(self, on_edges: np.ndarray) -> np.ndarray:
        """Each edge's amount, shared equally among its cells."""
        return (on_edges / self._halo.assemble(self._edges, 1.0))[self._edges].sum(axis=1)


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
