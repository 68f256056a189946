"""Upwind weights r(z), from section 2.1 of Angermann's paper on errors of functionals.

The value that is convected from vertex i to vertex j is `r u_i + (1 - r) u_j`, where z is the
Peclet number of that direction. Each weight here has `r(z) + r(-z) = 1`.
"""

from collections.abc import Callable

import ufl

from fvfenicsx.errors import InputError, check_choice
from fvfenicsx.expressions.structure import Expr

type Weight = Callable[[Expr], Expr]

LIMITED = "limited"  # no weight, but the central one with a limiter


def _from_downwind(share: Weight) -> Weight:
    """The weight whose downwind vertex has this share, as a function of `|z|`."""

    def weight(z: Expr) -> Expr:
        forward = ufl.ge(z, 0)
        downwind = share(ufl.conditional(forward, z, -z))
        return ufl.conditional(forward, 1 - downwind, downwind)

    return weight


def _exponential(z: Expr) -> Expr:
    """`1/z - 1/(e^z - 1)`, as a series where that cancels. No branch or derivative overflows."""
    small, large = ufl.min_value(z, 0.2), ufl.max_value(z, 0.1)
    square, decay = small * small, ufl.exp(-large)
    series = 1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600))
    return ufl.conditional(ufl.lt(z, 0.15), 0.5 - small * series, 1 / large - decay / (1 - decay))


WEIGHTS: dict[str, Weight] = {
    "central": lambda z: ufl.as_ufl(0.5),
    "full": _from_downwind(lambda z: ufl.conditional(ufl.gt(z, 0), 0, 0.5)),
    "exponential": _from_downwind(_exponential),
    # The paper leaves the thresholds open: 6 gives the exponential weight's slope at 0, and 2 is
    # the largest that keeps the scheme monotone.
    "piecewise_linear": _from_downwind(lambda z: ufl.max_value(0.5 - z / 12, 0)),
    "piecewise_constant": _from_downwind(lambda z: ufl.conditional(ufl.gt(z, 2), 0, 0.5)),
    "samarskii": _from_downwind(lambda z: 1 / (2 + z)),
    "tanh": _from_downwind(lambda z: ufl.exp(-2 * z) / (1 + ufl.exp(-2 * z))),
    "ikeda": _from_downwind(lambda z: 1 / ufl.max_value(z, 2)),
}


def check_upwind(upwind: str | Weight) -> None:
    if not callable(upwind):
        check_choice("upwind", upwind, [*WEIGHTS, LIMITED])


def is_limited(scheme: object) -> bool:
    return getattr(scheme, "upwind", None) == LIMITED


def convected(upwind: str | Weight, z: Expr, first: Expr, second: Expr) -> Expr:
    """The value between two vertices, for the Peclet number z from the first to the second."""
    try:
        weight = ufl.as_ufl((upwind if callable(upwind) else WEIGHTS[upwind])(z))
    except Exception as error:
        raise InputError(
            f"the upwind function failed on a UFL expression ({type(error).__name__}: {error}); "
            "write it with ufl.exp and ufl.conditional, not NumPy or `if`"
        ) from error
    return weight * first + (1 - weight) * second
