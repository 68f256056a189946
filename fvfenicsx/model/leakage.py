"""Robin conditions over regions. They are part of the reaction and of the source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr, is_cellwise, is_zero
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.model.conditions import Condition, Robin, condition_data, line_names

ALL_LEAKAGE = "leakage"  # selects it in an outflow, unless the mesh has that name


@dataclass(frozen=True, eq=False)
class Leak:
    """One such condition: a volume loses `transfer * u - supply`. Both are 0 outside its region.

    Attributes:
        line: Its name in a budget.
        floor: If it has one, that in the region, and the lowest number elsewhere.
        rest: Which line of a budget takes what a scheme's quadrature of `f - c u` differs by: the
            "reaction", the "source" or the "leakage". It is the same for all leaks of a problem.
    """

    line: str
    transfer: Expr
    supply: Expr
    floor: Expr = None
    rest: str = "reaction"

    def outflow(self, u: Expr) -> Expr:
        """Per volume."""
        return self.transfer * u - self.supply

    def expressions(self) -> list[Expr]:
        return [self.transfer, self.supply, *([] if self.floor is None else [self.floor])]

    def taking(self, new: Iterator[Expr]) -> "Leak":
        """With the next of some expressions in place of its own."""
        return replace(self, **{n: next(new) for n, _ in zip(_NAMES, self.expressions())})


_NAMES = ("transfer", "supply", "floor")


def resolve_leaks(
    bcs: list[Condition], domain: Domain, u: Expr, reaction: Expr, source: Expr
) -> tuple[Leak, ...]:
    """Those of the conditions that hold over a region, given the problem's other data."""
    leaks = []
    for number, (condition, line) in enumerate(zip(bcs, line_names(bcs))):
        if isinstance(condition, Robin) and condition.over is not None:
            label = f"bcs[{number}], the Robin condition"
            leaks.append(_leak(condition, line, label, domain, u))
    kinked = any(leak.floor is not None for leak in leaks)
    rest = "leakage" if kinked or is_cellwise(source) else "source"
    return tuple(replace(leak, rest=rest) if is_zero(reaction) else leak for leak in leaks)


def _leak(condition: Robin, line: str, label: str, domain: Domain, u: Expr) -> Leak:
    mask, cells = None, None
    if condition.over is not True:
        try:
            cells = domain.region(condition.over)
            mask = domain.grid.cell_function(1.0 * cells)
        except InputError as error:
            raise InputError(f"{label}: {error}; over=True is the whole domain") from None

    def inside(data: Expr, otherwise: float = 0.0) -> Expr:
        return data if mask is None else ufl.conditional(mask > 0.5, data, otherwise)

    h, ambient, *floor = condition_data(condition, label, domain, u, cells)
    if not floor:
        return Leak(line, inside(h), inside(h * ambient))
    supply = inside(h * (ambient - ufl.max_value(u, floor[0])))
    return Leak(line, ufl.zero(), supply, inside(floor[0], -float(np.finfo(np.float32).max)))


def with_leaks(name: str, data: Expr, leaks: tuple[Leak, ...]) -> Expr:
    """A coefficient of this name, with what the leaks add to it."""
    if name not in ("reaction", "source"):
        return data
    return sum((leak.transfer if name == "reaction" else leak.supply for leak in leaks), data)
