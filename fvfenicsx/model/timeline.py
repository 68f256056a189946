"""An equation's data at any time of a run."""

import operator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fvfenicsx._compat import copy_with, rebuilt
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr, contains, is_zero
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.transfer import substitute
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.schedule import CLOCK, Schedule, timed, timed_constants
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of

_COMPARISONS = {
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
}


class Timeline:
    """Its `equation` has constants of its own, which `move` sets. Making one is collective.

    Attributes:
        clock: The constant that stands for t.
        changes: The times of the sudden changes between 0 and `until`: those of each `Schedule`,
            and those of conditions and kinks such as `t < 5`, which become schedules too.
    """

    def __init__(self, equation: Equation, until: float) -> None:
        self._mesh = mesh = equation.domain.mesh
        self.clock = timed(mesh, CLOCK)
        own = {
            constant: self.clock if constant.law == CLOCK else timed(mesh, constant.law)
            for constant in timed_constants(equation.expressions())
        }
        initial = self._substituted([equation.initial], _copies([equation.initial], mesh))[0]
        live, cache = replace(equation, initial=initial), {}  # type: ignore[var-annotated]
        if own:
            live = self._expanded(live.mapped(lambda data: self._substituted(data, own)))
            live = live.mapped(lambda data: [self._without_switches(e, cache) for e in data])
        self.equation = _with_linear_content(live).placed_as(equation)
        self._scheduled = [c for c in timed_constants(live.expressions()) if c is not self.clock]
        laws = [c.law for c in self._scheduled] + [s for w in live.planned for s in w.schedules]
        self.changes = sorted({time for law in laws for time in law.times if 0 < time < until})
        self._wells = tuple(well.at(0) for well in live.planned)
        self._check_storage()

    def move(self, time: float, within: float) -> None:
        """Set the clock. Schedules take the value that they have at a time `within` the step."""
        self.clock.value = time
        for constant in self._scheduled:
            constant.value = constant.law.at(within)
        wells = tuple(well.at(within) for well in self.equation.planned)
        if wells != self._wells:
            self.equation, self._wells = self.equation.with_wells(wells), wells

    def frozen(self) -> Equation:
        """The steady equation with the present values."""
        equation, copies = self.equation, _copies(self.equation.expressions(), self._mesh)
        others = {"planned": (), "time": float(self.clock.value)}
        return equation.mapped(lambda data: self._substituted(data, copies), **others).placed_as(
            equation
        )

    def varies(self, expression: Expr) -> bool:
        """Whether it changes between the sudden changes."""
        return self.clock in set(extract_constants(expression))

    def _expanded(self, equation: Equation) -> Equation:
        """With the derivatives in its moving data worked out once, and not anew in each step."""

        def expanded(data: Expr) -> Expr:  # UFL's derivative of tanh overflows
            moving = self.varies(data) and not contains(data, classes.Tanh)
            return expand_derivatives(data) if moving else data

        sides = tuple(replace(s, data=tuple(map(expanded, s.data))) for s in equation.sides)
        return replace(equation, source=expanded(equation.source), sides=sides)

    def _substituted(self, data: list[Expr], constants: dict[Expr, Expr]) -> list[Expr]:
        cache: dict[int, Expr] = {}
        domain = self._mesh.ufl_domain()
        return [substitute(e, domain, constants, cache) for e in data] if constants else data

    def _without_switches(self, node: Expr, cache: dict[int, Expr]) -> Expr:
        """With a schedule in place of each condition that is an affine function of t alone."""
        if not node.ufl_operands:
            return node
        if id(node) not in cache:
            parts = [self._without_switches(part, cache) for part in node.ufl_operands]
            same = all(map(operator.is_, parts, node.ufl_operands))
            cache[id(node)] = self._switched(node if same else rebuilt(node, parts))
        return cache[id(node)]

    def _switched(self, node: Expr) -> Expr:
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        if isinstance(node, classes.Abs) and not node.ufl_shape:
            compare, last = operator.gt, -first
        elif isinstance(node, classes.MaxValue | classes.MinValue):
            compare = operator.gt if isinstance(node, classes.MaxValue) else operator.lt
        elif (found := _COMPARISONS.get(type(node))) is not None:
            compare = found
        else:
            return node
        if (line := self._affine(first - last)) is None:
            return node
        start, slope = line
        root = -start / slope
        values = {min(root, 0.0): float(compare(-slope, 0))} | {root: float(compare(slope, 0))}
        holds = ufl.gt(timed(self._mesh, Schedule(values)), 0.5)
        return holds if isinstance(node, classes.Condition) else ufl.conditional(holds, first, last)

    def _affine(self, expression: Expr) -> tuple[float, float] | None:
        """Its value at t = 0 and its slope, if it is an affine function of t alone."""
        leaves = set(traverse_unique_terminals(expression))
        numbers = {c for c in leaves if isinstance(c, fem.Constant) and not hasattr(c, "law")}
        others = leaves - numbers - {self.clock}
        if self.clock not in leaves or expression.ufl_free_indices or branch_points(expression):
            return None
        if not all(isinstance(leaf, classes.ConstantValue | classes.MultiIndex) for leaf in others):
            return None
        slope = derivative(expression, self.clock)
        if self.varies(slope) or is_zero(slope):
            return None
        values = {c: np.asarray(c.value).tolist() for c in (*numbers, self.clock)}
        values = {c: ufl.as_tensor(v) if c.ufl_shape else v for c, v in values.items()}
        start, rise = (float(ufl.as_ufl(ufl.replace(e, values))(())) for e in (expression, slope))
        return (start, rise) if rise else None

    def _check_storage(self) -> None:
        equation, grid = self.equation, self.equation.domain.grid
        name = "storage" if equation.content is None else "content"
        if self.varies(equation.held):
            raise InputError(f"{name} depends on t; it may change only by a Schedule")
        if equation.content is not None:
            return
        if equation.unknown in extract_coefficients(equation.storage):
            raise InputError(
                "storage depends on u, and `storage * du/dt` would then conserve nothing; give "
                "what a volume holds as `content=lambda x, u:`"
            )
        laws = [constant.law for constant in timed_constants([equation.storage])]
        for time in sorted({t for law in laws for t in law.times if t > 0} | {0.0})[::-1]:
            self.move(0.0, time)
            found = extremes(cells_of(grid), equation.storage, noise=np.zeros(grid.count))
            for fault, cells in ("NaN", np.isnan(found.witness)), ("negative", found.witness < 0):
                if where := name_cells(grid, cells):
                    raise InputError(
                        f"storage, the slope of the content, is {fault} in {where}; it must be "
                        "positive or 0"
                    )


def derivative(expression: Expr, terminal: Expr) -> Expr:
    """That of an expression with respect to one of its scalar constants or coefficients."""
    variable = ufl.variable(terminal)
    return ufl.algorithms.transformer.strip_variables(
        expand_derivatives(ufl.diff(ufl.replace(expression, {terminal: variable}), variable))
    )


def branch_points(expression: Expr) -> list[Expr]:
    """The nodes at which it may change its branch."""
    kinds = classes.Condition | classes.Abs | classes.MaxValue | classes.MinValue
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kinds)]


def _copies(data: list[Expr], mesh: Expr) -> dict[Expr, Expr]:
    return {c: copy_with(c, np.array(c.value), mesh) for c in timed_constants(data)}


def _with_linear_content(equation: Equation) -> Equation:
    """A content that is affine in u is a storage."""
    content, u = equation.content, equation.unknown
    if content is None:
        return equation
    if u not in extract_coefficients(content):
        raise InputError("content does not depend on u; write it as `lambda x, u:`")
    if any(isinstance(node, classes.Grad) for node in unique_pre_traversal(content)):
        raise InputError("content holds a gradient; it may depend on x and u alone")
    slope = derivative(content, u)
    if any(u in extract_coefficients(e) for e in (slope, *branch_points(content))):
        return equation
    return replace(equation, storage=slope, content=None)
