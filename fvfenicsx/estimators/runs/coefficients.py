"""An operator that holds the clock: the weights of the norm at all times of a step."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.estimators.runs.leftovers import Leftovers
from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_any, global_max
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of
from fvfenicsx.ranges.spans import Spans, always_vanishes
from fvfenicsx.reconstruction.material import CANCELLATION

# If the diffusion may change by more than this share in a step, the step has no bound. It is then
# charged as if it had changed by this much, which is enough to have it shortened.
_MOST_DRIFT = 0.99


@dataclass(frozen=True)
class StepWeights:
    """The norm during a step.

    Attributes:
        kappa: `||A^(1/2) grad v||` changes by at most this factor between any two of its times.
        crossing: For each row of `grid.boundary`, a bound on `|b . n| / 2` if the operator moves.
        signed: Whether `gamma` and `omega` are proven not to be negative, if they are at its start.
    """

    weights: Weights
    kappa: float = 1.0
    crossing: np.ndarray | None = None
    signed: bool = True


def operator_varies(timeline: Timeline) -> bool:
    """Whether it changes between the sudden changes."""
    equation = timeline.equation
    robin = [side.transfer for side in equation.open_sides]
    force = [] if equation.body_force is None else [equation.body_force]
    data = [equation.diffusion, equation.velocity, equation.loss, *robin, *force]
    return any(map(timeline.varies, data))


class MovingOperator:
    """The ranges of its coefficients, between two sudden changes."""

    def __init__(self, timeline: Timeline) -> None:
        equation, clock = timeline.equation, timeline.clock
        self._grid = grid = equation.domain.grid
        cells, solenoidal = cells_of(grid), always_vanishes(grid, equation.divergence, clock)

        def spans(simplices: Simplices, field: Expr) -> Spans | None:
            return Spans(simplices, field, clock) if timeline.varies(field) else None

        decay = equation.loss if solenoidal else equation.decay
        self._diffusion = spans(cells, equation.diffusion)
        self._velocity = spans(cells, equation.velocity)
        self._stretch = None if solenoidal else spans(cells, equation.divergence / 2)
        self._decay = None if always_vanishes(grid, decay, clock) else spans(cells, decay)
        self._sides = []
        for side in equation.open_sides:
            half = side.normal(equation.normal_velocity) / 2
            omega = equation.boundary_weight(side) if side.kind else abs(half)
            if not (is_zero(half) and is_zero(omega)):
                both = Spans(boundary_of(grid, side.facets), ufl.as_vector([omega, half]), clock)
                self._sides.append((np.flatnonzero(side.facets), timeline.varies(omega), both))

    def over(self, left: Leftovers, first: Weights, start: float, end: float) -> StepWeights:
        """Given the weights at the start."""
        grid, material = self._grid, first.material
        cells, drift, negative = np.arange(grid.count), np.zeros(grid.count), False
        if self._diffusion:
            span = self._diffusion(start, end)
            softest = np.linalg.eigvalsh(material.diffusion)[:, 0] * material.softest
            drift = span.largest(np.linalg.norm(span.drift, axis=1)) / softest
            left.unbounded |= ~(drift < _MOST_DRIFT)
            drift = np.fmin(drift, _MOST_DRIFT)
        softest, speed = material.softest * (1 - drift), material.speed / np.sqrt(1 - drift)
        if self._velocity:
            span = self._velocity(start, end)
            metric = np.sqrt(np.einsum("kdd->kd", material.inverse) / softest[:, None])
            speed += left.finite(span.largest((span.drift * metric[span.rows]).sum(axis=1)), cells)
        stretch, most_decay = material.stretch, material.most_decay
        if self._stretch:
            span = self._stretch(start, end)
            stretch = left.finite(span.largest(np.maximum(-span.lows, span.highs)[:, 0]), cells)
        noise = CANCELLATION * speed / material.size  # of |b| / h
        if self._decay:
            span = self._decay(start, end)
            most_decay = left.finite(span.largest(span.highs[:, 0]), cells)
            negative = (span.largest(-span.lows[:, 0]) > noise + CANCELLATION * most_decay).any()
        most_weight, crossing = first.boundary.most_weight.copy(), 0 * first.boundary.most_weight
        for rows, varies, spans in self._sides:
            span, owners = spans(start, end), grid.boundary.cells[rows]
            sizes = np.maximum(-span.lows, span.highs)
            crossing[rows] = left.finite(span.largest(sizes[:, 1]), owners)
            if varies:
                most_weight[rows] = left.finite(span.largest(sizes[:, 0]), owners)
                allowed = (noise * grid.diameters)[owners] + CANCELLATION * most_weight[rows]
                negative |= (span.largest(-span.lows[:, 0]) > allowed).any()
        material = replace(
            material,
            softest=softest,
            stiffest=material.stiffest + drift * material.softest,
            varying=material.varying or bool(self._diffusion),
            speed=speed,
            stretch=stretch,
            most_decay=most_decay,
        )
        return StepWeights(
            replace(
                first, material=material, boundary=replace(first.boundary, most_weight=most_weight)
            ),
            (1 - global_max(grid.comm, drift)) ** -0.5,
            crossing,
            not global_any(grid.comm, negative),
        )
