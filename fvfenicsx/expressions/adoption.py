"""Giving compiled forms new data, where it has the same form as their own."""

from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from fvfenicsx.expressions.structure import Expr


def adopt(old: list[Expr], new: list[Expr], protected: list[Expr]) -> bool:
    """If the expressions differ only in their functions, copy the new values into the old ones.

    Args:
        protected: Expressions whose functions must not change.
    """
    pairs: dict[Expr, Expr] = {}
    seen: set[tuple[int, int]] = set()

    def match(first: Expr, second: Expr) -> bool:
        if (id(first), id(second)) in seen:
            return True
        seen.add((id(first), id(second)))
        if type(first) is not type(second) or len(first.ufl_operands) != len(second.ufl_operands):
            return False
        if isinstance(first, fem.Function):
            same = first.function_space is second.function_space
            same &= getattr(first, "overlay", None) is getattr(second, "overlay", None)
            return same and pairs.setdefault(first, second) is second
        if isinstance(first, classes.MultiIndex):
            return len(first) == len(second) and all(map(match_index, first, second))
        if not first.ufl_operands:
            return bool(first == second)
        return all(map(match, first.ufl_operands, second.ufl_operands))

    def match_index(first: Expr, second: Expr) -> bool:
        if isinstance(first, classes.FixedIndex) or isinstance(second, classes.FixedIndex):
            return bool(first == second)
        return bool(pairs.setdefault(first, second) == second)

    if len(old) != len(new) or not all(map(match, old, new)):
        return False
    changed = [(a, b) for a, b in pairs.items() if isinstance(a, fem.Function) and a is not b]
    kept = {id(leaf) for e in protected for leaf in traverse_unique_terminals(e)}
    if any(id(target) in kept for target, _ in changed):
        return False
    for target, source in changed:
        target.x.array[:] = source.x.array
    return True
