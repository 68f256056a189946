"""Every use of a private DOLFINx, Basix or UFL name."""

import copy
import itertools
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

BasixElement: Any = basix.ufl._BasixElement

_COPIES = itertools.count(1)
_COPY_STEP = 2.0**-26  # leaves as many bits of a double to the copies as to the originals


class NamedLagrange(BasixElement):
    """Lagrange's dofs, for a basis of one's own. The name is its key among compiled forms."""

    def __init__(self, name: str, cell: str, degree: int) -> None:
        super().__init__(basix.ufl.element("Lagrange", cell, degree).basix_element)
        self._repr = name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedLagrange) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


class _TestSpace(fem.FunctionSpace):
    """A space for test functions alone. In a form, its `Function`s have the `trial` space's basis.

    `LinearProblem` makes its solution in the test space.
    """

    def __init__(self, trial: fem.FunctionSpace, element: BasixElement) -> None:
        super().__init__(trial.mesh, element, trial._cpp_object)
        self._trial = trial

    def ufl_function_space(self) -> Any:
        return self._trial


def with_element(space: fem.FunctionSpace, element: BasixElement) -> fem.FunctionSpace:
    """The degrees of freedom of `space`, with the test functions of `element`.

    The assembler sees one space, so Dirichlet rows are treated as for a Galerkin form.
    """
    return _TestSpace(space, element)


def constant_on(mesh: Any, constant: fem.Constant) -> fem.Constant:
    """A `Constant` on another mesh that shares its value, later changes included."""
    twin = fem.Constant(mesh, copy.copy(constant.value))
    twin._cpp_object = constant._cpp_object
    if hasattr(constant, "law"):  # how it changes in time
        twin.law = constant.law
    return twin


def copy_with(original: Any, values: np.ndarray, mesh: Any) -> Any:
    """A `Constant` or a `Function` like the original, with values of its own.

    The order in which they were made is part of the key of a compiled form. So the copy's number
    lies between the original's and the next, and forms with either share their compiled code.
    """
    count: Any = original.count() + next(_COPIES) * _COPY_STEP
    if isinstance(original, fem.Constant):
        constant = fem.Constant(mesh, values)
        ufl.Constant.__init__(constant, mesh.ufl_domain(), original.ufl_shape, count)
        return constant
    function = fem.Function(original.function_space, name=original.name)
    ufl.Coefficient.__init__(function, original.ufl_function_space(), count)
    function.x.array[:] = values
    if hasattr(original, "overlay"):  # the pixels of a raster
        function.overlay = original.overlay
    return function


def rebuilt(expression: ufl.core.expr.Expr, operands: list[Any]) -> ufl.core.expr.Expr:
    """The same UFL operator, applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


def native(wrapper: Any) -> Any:
    """The compiled object behind a DOLFINx wrapper, which a partitioner must return."""
    return wrapper._cpp_object


class PlainTanh(ufl.classes.MathFunction):
    """`tanh`, with the derivative `1 - tanh^2`. UFL's is a quotient of `cosh`s that overflow."""

    __slots__ = ()

    def __init__(self, argument: Any) -> None:
        super().__init__("tanh", argument)

    def derivative(self) -> Any:
        return 1 - self**2

    def _ufl_expr_reconstruct_(self, argument: Any) -> "PlainTanh":
        return PlainTanh(argument)
