"""Data that changes in time: the `Constant`s that stand for t, and for a `Schedule`."""

import bisect
import operator
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr

CLOCK = "t"  # the `law` of a constant that is the time itself


class Schedule:
    """A value that is constant from each time to the next, such as `{0: -15, 3600: 0}`.

    It goes wherever a number does. Its values may be coefficients of any kind.
    """

    __array_ufunc__ = None  # so that a NumPy number leaves the arithmetic to it

    def __init__(self, values: Mapping[float, Any]) -> None:
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                f"a Schedule is {values!r:.60}; it must be a dict from times to values, such as "
                "{0: -15, 3600: 0}"
            )
        for time in values:
            if not (isinstance(time, Real) and np.isfinite(float(time))):
                raise InputError(f"a Schedule has the time {time!r}; it must be a finite number")
        self.times = tuple(sorted(map(float, values)))
        self.values = tuple(values[time] for time in sorted(values))
        if self.times[0] > 0:
            raise InputError(
                f"a Schedule starts at t = {self.times[0]:g}; give it a value from t = 0 too"
            )

    def at(self, time: float) -> Any:
        """The value from this time on."""
        return self.values[max(bisect.bisect_right(self.times, time) - 1, 0)]

    def _with(self, operation: Callable[[Any, Any], Any], other: Any) -> Any:
        if not all(isinstance(value, Real) for value in self.values):
            return NotImplemented
        if isinstance(other, Schedule):
            times = {t for t in self.times + other.times if t > 0} | {0.0}
            return Schedule({t: operation(self.at(t), other.at(t)) for t in times})
        if isinstance(other, ufl.core.expr.Expr) and (meshes := extract_domains(other)):
            return operation(timed(meshes[0], self), other)
        return Schedule({t: operation(v, other) for t, v in zip(self.times, self.values)})

    def __add__(self, other: Any) -> Any:
        return self._with(operator.add, other)

    def __sub__(self, other: Any) -> Any:
        return self._with(operator.sub, other)

    def __mul__(self, other: Any) -> Any:
        return self._with(operator.mul, other)

    def __truediv__(self, other: Any) -> Any:
        return self._with(operator.truediv, other)

    def __rsub__(self, other: Any) -> Any:
        return self._with(lambda own, given: given - own, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with(lambda own, given: given / own, other)

    def __neg__(self) -> Any:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"Schedule({dict(zip(self.times, self.values))})"


class _Timed(fem.Constant):
    """Its number would be that of t = 0 for all of a run."""

    def __float__(self) -> float:
        raise TypeError("t is a UFL expression, and has no single number")

    __complex__ = __float__  # type: ignore[assignment]


def timed(mesh: Any, law: Schedule | str) -> fem.Constant:
    """A constant that follows a schedule of numbers, or the `CLOCK`. It stands at t = 0."""
    constant = _Timed(mesh, np.array(law.at(0) if isinstance(law, Schedule) else 0, float))
    constant.law = law
    return constant


def timed_constants(expressions: Iterable[Expr]) -> list[fem.Constant]:
    """Those that `timed` made, in the order of their making."""
    found = {c for e in expressions for c in extract_constants(e) if hasattr(c, "law")}
    return sorted(found, key=lambda constant: constant.count())


def value_at(value: Any, time: float) -> Any:
    """That of a `Schedule`; anything else as it is."""
    return value.at(time) if isinstance(value, Schedule) else value
