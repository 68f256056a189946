"""The exceptions and the warning that the package raises."""

from collections.abc import Sequence
from numbers import Real
from typing import Any


class InputError(ValueError):
    """A mesh, a coefficient or an option cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance.

    Attributes:
        residuals: The residual norm at each iteration.
        result: Inside `adapt`, the last finished level; inside `evolve`, the run so far.
    """

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = tuple(residuals)
        self.result: Any = None


class Notice(UserWarning):
    """The computation goes on, but not quite as it was asked for."""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse an option that is none of its `choices`."""
    if value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise InputError(f"{name} is {value!r}; it must be one of {listed}")


def check_positive(name: str, value: object) -> None:
    """Refuse a tolerance or a limit that is no positive number, such as NaN."""
    if not (isinstance(value, Real) and float(value) > 0):
        raise InputError(f"{name} is {value!r:.80}; it must be a positive number")


def check_type(name: str, value: object, kind: type, example: str) -> None:
    """Refuse an argument that is no instance of a class or protocol."""
    if isinstance(value, type) or not isinstance(value, kind):
        raise InputError(f"{name} is {value!r:.80}; it must be {example}")
