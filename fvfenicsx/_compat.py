"""Every use of a private DOLFINx, Basix or UFL name."""

import copy
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem

BasixElement: Any = basix.ufl._BasixElement


def rename_element(element: BasixElement, name: str) -> None:
    """Set the text that identifies an element in the cache of compiled forms."""
    element._repr = name


def with_element(space: fem.FunctionSpace, element: BasixElement) -> fem.FunctionSpace:
    """The degrees of freedom of `space`, with the basis functions of `element`.

    The assembler sees one space, so Dirichlet rows are treated as for a Galerkin form.
    """
    return fem.FunctionSpace(space.mesh, element, space._cpp_object)


def constant_on(mesh: Any, constant: fem.Constant) -> fem.Constant:
    """A `Constant` on another mesh that shares its value, later changes included."""
    twin = fem.Constant(mesh, copy.copy(constant.value))
    twin._cpp_object = constant._cpp_object
    return twin


def rebuilt(expression: ufl.core.expr.Expr, operands: list[Any]) -> ufl.core.expr.Expr:
    """The same UFL operator, applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


def native(wrapper: Any) -> Any:
    """The compiled object behind a DOLFINx wrapper, which a partitioner must return."""
    return wrapper._cpp_object
