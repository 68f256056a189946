"""A problem's data as it was at one time, whatever becomes of its `Constant`s and `Function`s."""

import numpy as np
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from fvfenicsx._compat import copy_with
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.transfer import substitute
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.model.schedule import timed_constants
from fvfenicsx.parallel import global_any


class Snapshot:
    """Copies of the values in a problem's data.

    Only arrays are copied, until one of them changes. So a problem that stays as it is keeps what
    is cached for its expressions.

    Args:
        kept: The problem with the values to remember, if those are not its present ones.
        solved: What was solved in its place: the same data, with the rates of its wells found.
    """

    def __init__(
        self, problem: Problem, kept: Problem | None = None, *, solved: Problem | None = None
    ) -> None:
        self.problem, self._kept, self._solved = problem, kept, solved or problem
        found = {
            node
            for expression in problem.equation.expressions()
            for node in traverse_unique_terminals(expression)
            if isinstance(node, fem.Constant | fem.Function)
        }
        found -= set(timed_constants(problem.equation.expressions()))  # a run sets copies of them
        # Every rank must make its functions in the same order.
        self._values = {n: _values(n).copy() for n in sorted(found, key=lambda n: n.count())}

    def outdated(self) -> bool:
        """Whether any value has changed since. Collective."""
        changed = [_values(n).tobytes() != old.tobytes() for n, old in self._values.items()]
        return global_any(self.problem.domain.grid.comm, changed)

    def restored(self) -> Problem:
        """The problem itself if nothing has changed, or one with the old values. Collective."""
        if self._kept is None:
            if not self.outdated():
                return self._solved
            self._kept, self._values = self._copy(), {}
        return self._kept

    def _copy(self) -> Problem:
        equation, mesh = self._solved.equation, self.problem.domain.mesh
        copies = {node: copy_with(node, old, mesh) for node, old in self._values.items()}
        cache: dict[int, Expr] = {}
        copied = equation.mapped(
            lambda data: [substitute(e, mesh.ufl_domain(), copies, cache) for e in data]
        )
        return as_problem(copied.placed_as(equation))


def _values(node: fem.Constant | fem.Function) -> np.ndarray:
    return node.x.array if isinstance(node, fem.Function) else np.asarray(node.value)
