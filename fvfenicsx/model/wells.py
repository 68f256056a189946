"""A well, as the user states it."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.model.schedule import Schedule, value_at


@dataclass(frozen=True)
class Well:
    """A bore at a point in 2D, or screened along a segment in 3D. It has a rate or a head.

    A screen has one head, so it draws from each layer by its transmissivity. In a problem with a
    velocity the rate is that of the water. A producing well then removes `u` at its local value,
    and an injecting one brings water at `concentration`.

    Args:
        where: A point, or the two ends of a segment.
        rate: In all. A positive rate injects. It, `head` and `concentration` may be a `Schedule`.
        radius: Without one the solution has infinite energy, and no bound is guaranteed.
        head: The value of u at which the well is held. It needs a radius.
    """

    where: Any
    rate: Any = None
    radius: float | None = None
    concentration: Any = 1.0
    head: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        try:
            where = np.array(self.where, float)
        except (TypeError, ValueError):
            where = np.zeros(0)
        if where.shape not in ((2,), (2, 2), (2, 3)) or not np.isfinite(where).all():
            raise InputError(
                f"a well is at {self.where!r}; that must be a point (x, y) in 2D, or a segment "
                "((x, y, z), (x, y, z)) in 3D"
            )
        if where.ndim == 2 and (where[0] == where[1]).all():
            raise InputError(f"the well at {point_text(where[0])} has two equal ends")
        if self.rate is not None and self.head is not None:
            raise InputError("a well has both a rate and a head; give one of them")
        if self.head is not None and self.radius is None:
            raise InputError("a well that is held at a head needs a radius, which sets its rate")
        for name in ("rate" if self.head is None else "head", "concentration"):
            given = getattr(self, name)
            for value in given.values if isinstance(given, Schedule) else [given]:
                if not (isinstance(value, Real) and np.isfinite(float(value))):
                    raise InputError(
                        f"a well's {name} is {value!r}; it must be a finite number, or a Schedule "
                        "of them" + ", unless the well has a head" * (given is None)
                    )
        if self.radius is not None and not 0 < self.radius < np.inf:
            raise InputError(f"a well's radius is {self.radius}; it must be positive, or None")
        plain = where.tolist()
        object.__setattr__(self, "where", tuple(plain if where.ndim == 1 else map(tuple, plain)))

    @property
    def ends(self) -> np.ndarray:
        """(2, d) For a point, that point twice."""
        return np.array(self.where if np.ndim(self.where) == 2 else [self.where] * 2)

    @property
    def schedules(self) -> list[Schedule]:
        data = self.rate, self.concentration, self.head
        return [given for given in data if isinstance(given, Schedule)]

    def at(self, time: float) -> "Well":
        """The well with the values that its schedules have at a time."""
        if not self.schedules:
            return self
        names = "rate", "concentration", "head"
        return replace(self, **{name: value_at(getattr(self, name), time) for name in names})

    def __str__(self) -> str:
        return "the well at " + " to ".join(map(point_text, np.atleast_2d(self.where)))
