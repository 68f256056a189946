"""Carrying tags, functions and UFL expressions to a nested mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fvfenicsx._compat import constant_on, rebuilt
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import Lookup
from fvfenicsx.mesh.grid import Grid


@dataclass(frozen=True)
class Nesting:
    """How the cells of `child` lie in those of `parent`.

    Attributes:
        pull: From rows for the parent's cells to a row for each child cell.
        supports: (cell, vertex) A bit for each parent vertex that spans the smallest parent
            entity through this child vertex.
        positions: (cell, vertex, parent vertex) Barycentric coordinates, where a child vertex
            is not the barycentre of that entity.
        parents: (node, 2) If known, the parent's nodes on this rank that each node lies midway
            between, or -1.
    """

    parent: Grid
    child: Grid
    pull: Lookup
    supports: np.ndarray
    positions: np.ndarray | None = None
    parents: np.ndarray | None = None

    def barycentric(self) -> np.ndarray:
        """(cell, vertex, parent vertex) Where each child vertex lies in the parent cell."""
        if self.positions is not None:
            return self.positions
        return simplex.entity_centres(self.child.dim)[self.supports]

    @cached_property
    def holders(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes of the child's owned cells, with one cell at each and its vertex there."""
        corners = np.full(self.child.nodes.size, -1)
        corners[self.child.cells.ravel()] = np.arange(self.child.cells.size)
        nodes = np.flatnonzero(corners >= 0)
        return nodes, *np.divmod(corners[nodes], self.child.dim + 1)

    def sides(self) -> np.ndarray:
        """(cell, side) The side of the parent on which each child facet lies, or -1."""
        dim = self.child.dim
        table = np.full(16, -1, np.int8)
        table[2 ** (dim + 1) - 1 - 2 ** np.arange(dim + 1)] = np.arange(dim + 1)
        spans = np.zeros_like(self.supports)
        for side, vertices in enumerate(simplex.facets(dim)):
            for vertex in vertices:
                spans[:, side] |= self.supports[:, vertex]
        return table.take(spans)

    def facet_values(self, values: np.ndarray, inside: int) -> np.ndarray:
        """(cell, side) Values inherited from the parent's facets; new facets get `inside`."""
        sides = self.sides()
        return np.where(sides < 0, inside, np.take_along_axis(self.pull(values), sides, axis=1))

    def boundary_values(self, values: np.ndarray) -> np.ndarray:
        """Values on the rows of the parent's boundary, for the rows of the child's."""
        old, new = self.parent.boundary, self.child.boundary
        table = np.zeros(self.parent.cells.shape, values.dtype)
        table[old.cells, old.sides] = values
        return self.facet_values(table, 0)[new.cells, new.sides].astype(values.dtype)

    def nodal(self, values: np.ndarray, new: float | None = None) -> np.ndarray:
        """Values at the parent's nodes, interpolated; or with a `new` value at each new node."""
        result = np.full(self.child.nodes.size, -np.inf)
        if self.parents is not None:
            known = np.flatnonzero(self.parents[:, 0] >= 0)
            first, second = self.parents[known].T
            between = (values[first] + values[second]) / 2
            result[known] = between if new is None else np.where(first == second, between, new)
        else:
            nodes, cells, corners = self.holders
            weights = self.barycentric()[cells, corners]
            around = self.pull(values[self.parent.cells]).take(cells, axis=0)
            between = np.einsum("np,np->n", weights, around)
            kept = np.bitwise_count(self.supports[cells, corners]) == 1
            result[nodes] = between if new is None else np.where(kept, between, new)
        return self.child.nodes.max(result)

    def function(self, function: fem.Function) -> fem.Function:
        """The same function on the child mesh, exactly.

        Lagrange functions stay continuous if they are. All others become discontinuous ones.
        """
        if hasattr(function, "overlay"):  # a raster is read anew from its pixels
            return function.overlay.moved(self, function.name)
        dim, source, shape = self.child.dim, function.ufl_element(), function.ufl_shape
        degree = source.embedded_superdegree
        continuous = source.sobolev_space <= ufl.H1 and source.embedded_subdegree == degree
        if function.function_space is self.parent.space:
            result = fem.Function(self.child.space, name=function.name)
            result.x.array[:] = self.nodal(function.x.array)
            return result
        family = "Lagrange" if continuous else "DG"
        description = (family, degree, shape) if shape else (family, degree)
        space = fem.functionspace(self.child.mesh, description)
        result = fem.Function(space, name=function.name)
        element = space.element.basix_element
        nodes = simplex.barycentric(element.points)
        # From degree 3, the order of a continuous function's dofs depends on the cell.
        if space.ufl_element() != source or degree >= 3:
            function = discontinuous(function, element)
        values = self.pull(self.parent.read(function))
        if degree:
            points = (nodes @ self.barycentric())[:, :, 1:].reshape(-1, dim)
            table = _tabulate(element, points).reshape(len(values), len(nodes), len(nodes))
            values = np.einsum("kpq,kq...->kp...", table, values)
        self.child.write(result, values)
        return result

    def expressions(self, expressions: list[Any], known: dict[Any, Any]) -> list[Any]:
        """The expressions on the child mesh; `known` maps terminals that are already there."""
        mesh, moved = self.child.mesh, dict(known)
        # In the order of their making, which is part of the key of a compiled form.
        functions = {f for e in expressions for f in extract_coefficients(e)} - set(known)
        for function in sorted(functions, key=lambda f: f.count()):
            moved[function] = self.function(function)
        constants = {c for e in expressions for c in extract_constants(e)}
        for constant in sorted(constants, key=lambda c: c.count()):
            moved[constant] = constant_on(mesh, constant)
        cache: dict[int, Any] = {}
        return [substitute(e, mesh.ufl_domain(), moved, cache) for e in expressions]


def discontinuous(function: fem.Function, like: basix.finite_element.FiniteElement) -> fem.Function:
    """The function on its own mesh, with a value at each node of a Lagrange element."""
    element = basix.ufl.element(
        "DG", like.cell_type, like.degree, like.lagrange_variant, shape=function.ufl_shape or None
    )
    result = fem.Function(fem.functionspace(function.function_space.mesh, element))
    result.interpolate(function)
    return result


def substitute(node: Any, mesh: ufl.Mesh, moved: dict[Any, Any], cache: dict[int, Any]) -> Any:
    """`ufl.replace`, but for geometry too, and without expanding derivatives."""
    if id(node) not in cache:
        if isinstance(node, ufl.classes.GeometricQuantity):
            cache[id(node)] = type(node)(mesh)
        elif node.ufl_operands:
            operands = [substitute(operand, mesh, moved, cache) for operand in node.ufl_operands]
            cache[id(node)] = rebuilt(node, operands)
        else:
            cache[id(node)] = moved.get(node, node)
    return cache[id(node)]


def _tabulate(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    if element.degree == 1:
        return simplex.barycentric(points)
    if not len(points):
        return np.zeros((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
