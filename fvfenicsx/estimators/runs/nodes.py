"""The steady bound at one instant of a run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from fvfenicsx.estimators.conforming import bound, reconstruct_with
from fvfenicsx.estimators.hypotheses import Verdict
from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.model.equation import Equation
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.reconstruction.loads import Loads
from fvfenicsx.schemes.centring import centred
from fvfenicsx.schemes.transient.stepper import Instant

_DATA = ("oscillation", "neumann", "quadrature")


@dataclass(frozen=True)
class Node:
    """An accepted instant.

    Attributes:
        u, rate: Copies of the solution and of its rate.
        weights, residual_weights: Those of the energy norm, and of the norm that `eta` refers to.
        eta: For each cell. Its Euclidean norm bounds the residual, with the skew term of `lifting`.
        data, solver: The shares of `eta` that the data and the imbalance make up.
        screens: The `Screens` of thin or coupled wells.
    """

    time: float
    equation: Equation
    u: fem.Function
    rate: fem.Function
    weights: Weights
    residual_weights: Weights
    eta: np.ndarray
    data: np.ndarray
    solver: np.ndarray
    lifting: Lifting
    loads: Loads
    verdict: Verdict
    screens: Any = None


def node_of(
    instant: Instant, weights: Weights, residual_weights: Weights, lifting: Lifting | None
) -> Node:
    """Bound the residual of an instant, whose `lifting` may be known."""
    solution = centred(instant.solution)
    steady = replace(solution.equation, time=None).placed_as(solution.equation)
    material, boundary = residual_weights.material, residual_weights.boundary
    flux = reconstruct_with(steady, solution.u, solution.balance, material, boundary)
    found = bound(flux, minimize=True, lifting=lifting)
    verdict = found.verdict
    if flux.equilibrium.floating:
        reason = "neither a condition, a reaction nor a positive storage is proven to fix the level"
        verdict = replace(verdict, reasons=[*verdict.reasons, reason])
    return Node(
        instant.time,
        instant.solution.equation,
        instant.solution.u.copy(),
        instant.rate.copy(),
        weights,
        residual_weights,
        np.sqrt(np.maximum(found.indicators**2 - found.lifting.energy**2, 0)),
        np.sum([found.parts[name] for name in _DATA], axis=0),
        found.parts["imbalance"],
        found.lifting,
        flux.loads,
        verdict,
    )
