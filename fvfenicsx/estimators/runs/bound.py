"""The guaranteed bound on a whole run; `docs/time-bound.md` has the proof.

For `ubar`, the linear interpolant of the steps, and `e = u - ubar`, it bounds the root of

    (S e, e) at the last time  +  the integral over time of |||e|||^2.
"""

import math
from dataclasses import replace

import numpy as np

from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.estimators.runs.coefficients import operator_varies
from fvfenicsx.estimators.runs.dirichlet import lifting_change
from fvfenicsx.estimators.runs.jumps import initial_error, jump, storage_gain
from fvfenicsx.estimators.runs.ledger import PARTS, Ledger, grown, summed
from fvfenicsx.estimators.runs.nodes import Node, node_of
from fvfenicsx.estimators.runs.reference import Reference, noise_of
from fvfenicsx.estimators.runs.routes import Route, Router
from fvfenicsx.estimators.runs.steps import Stage, StepTerms, add_lifting_skew
from fvfenicsx.estimators.runs.weights import Weights, weights_of
from fvfenicsx.estimators.runs.wells import mending, node_with_wells, wells_change
from fvfenicsx.estimators.wells.regular import needs_wells
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.model.schedule import timed_constants
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_any, global_norm
from fvfenicsx.schemes.transient.stepper import Instant

# `lambda` times the run's length. The bound pays half of it as a share of itself. A larger one
# takes up more cheaply what the cells lack where no Dirichlet boundary is in reach.
_REACTION = 0.02
# Where the liftings' rough parts add less than this share of the bound, they need not cancel.
_NEGLIGIBLE = 0.01

_NONLINEAR = "the problem is nonlinear; this estimates the error with its data frozen at each step"
_COUPLED = (
    "the rates of {} depend on the solution, and the operator changes in time; this bounds the "
    "error at the rates found"
)
_SIGN = "c + div(b)/2 or the boundary term of the energy may be negative during a step"
_UNBOUNDED = (
    "the data's change in time cannot be enclosed in {}: it is unbounded there, or it is Dirichlet "
    "data that may jump or has an unbounded derivative, or a diffusion that may vanish"
)


class RunBound:
    """The bound on a run of a conforming scheme, step by step. Every call is collective.

    The timeline must stand at the instant that a method is given.

    Attributes:
        weights: Those of the norm during the last step.
        detailed: Whether the bound is on the solution with its wells' detail.
    """

    def __init__(self, timeline: Timeline, until: float) -> None:
        equation = timeline.equation
        self._timeline, self._until, self._grid = timeline, until, equation.domain.grid
        self._nonlinear = equation.nonlinear or equation.content is not None
        self._moving = operator_varies(timeline) and not self._nonlinear
        apart = global_any(self._grid.comm, ~equation.forest.reached)
        self._reaction = _REACTION / until if apart or self._moving else 0.0
        # All terms; those that a finer mesh removes; and those that shorter steps remove.
        self._all, self._space, self._by_steps = Ledger(self._grid), Ledger(self._grid), 0.0
        self._parts = dict.fromkeys(PARTS, 0.0)
        self._reference, self._router = (
            Reference(),
            Router(until, self._reaction, moving=self._moving),
        )
        self._reasons: dict[str, str] = {"nonlinear": _NONLINEAR} if self._nonlinear else {}
        self._fixed = not (self._nonlinear or self._moving or timed_constants([equation.diffusion]))
        if not self._fixed and (coupled := [s.well for s in equation.screens if s.coupled]):
            self._reasons["wells"] = _COUPLED.format(coupled[0])
        self._singular, self._noise, self._steps = False, 0.0, 0
        self._trial: tuple[Instant, StepTerms] | None = None
        self.detailed = False
        self.weights: Weights
        self._last: Node
        self._stage: Stage

    @property
    def total(self) -> float:
        """The bound at the last instant."""
        return float(self._growth * self._all.y + global_norm(self._grid.comm, self._last_lifting))

    @property
    def by_steps(self) -> float:
        """The bound if space and the start were exact. Shorter steps remove at most this."""
        return self._growth * self._by_steps

    @property
    def reference(self) -> float:
        """What a relative tolerance refers to."""
        return self._reference.value

    def restart(self, instant: Instant) -> None:
        """Begin the run, or go on after a sudden change."""
        self.detailed = self._fixed and needs_wells(instant.solution)
        node, comm, last = self._node(instant, None), self._grid.comm, vars(self).get("_last")
        if last is not None:
            norms, (gain, reason) = jump(last, node), storage_gain(last, node)
        else:
            (norms, reason), gain = initial_error(self._timeline.equation.initial, node), 1.0
        if self.detailed:
            norms = summed(self._grid, norms, wells_change(last, node))
        self._object("start", reason)
        size = global_norm(comm, norms)
        for ledger in self._all, self._space:
            ledger.raise_to(gain * ledger.y, ledger.places)
            ledger.raise_to(ledger.y + size, norms**2)
        self._by_steps *= gain
        self._parts["initial"] += size
        self._stage = Stage(self._timeline, node, operator=self._moving)
        self._router.forget()
        self.weights = node.weights
        self._arrive(node, 0.0)

    def step_error(self, instant: Instant) -> float:
        """About what the step to an instant would add to `by_steps`."""
        terms = self._stage.terms(self._last, instant)
        self._trial = instant, terms
        routes = self._router.predicted(terms, self._last)
        eta = global_norm(self._grid.comm, self._last.eta)
        return self._growth * (self._by_steps_after(terms, eta, routes) - self._by_steps)

    def accept(self, instant: Instant) -> None:
        """Add the step to an instant."""
        last, comm = self._last, self._grid.comm
        tried, terms = self._trial or (None, None)
        if terms is None or tried is not instant:
            terms = self._stage.terms(last, instant)
        node, length, kappa = self._node(instant, last), terms.length, terms.during.kappa
        add_lifting_skew(terms, last, node)
        etas, weights = _interpolated(last.eta, node.eta), terms.during.weights
        energies = (
            weights.energy(replace(sizes, gradients=kappa * sizes.gradients))
            for sizes in (last.lifting.sizes, node.lifting.sizes)
        )
        lifted = _interpolated(*energies)
        eta = float(_interpolated(*(global_norm(comm, end.eta) for end in (last, node))))
        moved = weights.stored(
            lifting_change(last, node, _NEGLIGIBLE * eta * length / self._until**0.5)
        )
        energy, before = global_norm(comm, terms.energy + lifted), self._by_steps
        if self.detailed:
            mended = [mending(end)[0] for end in (last, node)]
            size = float(_interpolated(*(global_norm(comm, end) for end in mended)))
            energy += size + terms.mending[0]
            lifted = summed(self._grid, lifted, _interpolated(*mended))
            moved = summed(self._grid, moved, wells_change(last, node))

        def after(y: float, energy: float, route: Route) -> float:
            return grown(y, length, energy, kappa * eta + route.dual, route.rho + terms.mending[1])

        routes = self._router.proven(terms, last, lambda route: after(self._all.y, energy, route))
        self._by_steps = self._by_steps_after(terms, eta, routes)
        best = min(routes, key=lambda route: after(self._all.y, energy, route))
        spatial = etas**2 + lifted**2
        share = (best.dual + best.rho * length**0.5) ** 2
        self._all.raise_to(
            after(self._all.y, energy, best), spatial + terms.energy**2 + share * best.places
        )
        self._space.raise_to(grown(self._space.y, length, global_norm(comm, lifted), eta), spatial)
        motion = global_norm(comm, moved)
        for ledger in self._all, self._space:
            ledger.raise_to(ledger.y + motion, moved**2)

        self._record(terms, node, spatial, self._by_steps - before)
        self._parts["space"] += motion
        self.weights = weights
        self._arrive(node, length)

    def estimate(self) -> Estimate:
        """The bound so far. Its `sizes` hold what a finer mesh removes."""
        grid, ends = self._grid, self._last_lifting
        indicators, sizes = (
            summed(grid, self._growth * np.sqrt(ledger.places), ends)
            for ledger in (self._all, self._space)
        )
        found = summarize(
            grid,
            indicators,
            {},
            list(self._reasons.values()),
            sizes=grid.cell_function(sizes, "sizes"),
            singular=self._singular,
            order=degree_of(self._last.u),
            noise=self._noise,
            reference=self.reference,
        )
        parts = {name: float(part) for name, part in self._parts.items()}
        return replace(found, total=self.total, parts=parts)

    @property
    def _growth(self) -> float:
        return math.exp(self._reaction * self._last.time / 2)

    @property
    def _last_lifting(self) -> np.ndarray:
        own = self._last.weights.stored(self._last.lifting.sizes.norms)
        return summed(self._grid, own, mending(self._last)[1]) if self.detailed else own

    def _node(self, instant: Instant, last: Node | None) -> Node:
        """`last` is the node before it, unless a sudden change lies between them."""
        u, lifting = instant.solution.u, None
        if last is None or self._moving or self._nonlinear:
            weights = weights_of(instant.solution.equation, u)
            residual = weights.for_residuals(self._reaction, diffusive=self._moving)
        else:
            weights, residual = last.weights, last.residual_weights
            if self._stage.boundary.rests(u.x.array - last.u.x.array):
                lifting = last.lifting
        if self.detailed:
            bumps = last.screens.bumps if last else None
            return node_with_wells(instant, weights, residual, lifting, bumps)
        return node_of(instant, weights, residual, lifting)

    def _by_steps_after(self, terms: StepTerms, eta: float, routes: list[Route]) -> float:
        energy, drift = global_norm(self._grid.comm, terms.energy), (terms.during.kappa - 1) * eta
        energy, rho = energy + terms.mending[0], terms.mending[1]
        return min(
            grown(self._by_steps, terms.length, energy, drift + route.dual, route.rho + rho)
            for route in routes
        )

    def _record(self, terms: StepTerms, node: Node, spatial: np.ndarray, by_steps: float) -> None:
        """The parts and the verdict of a step."""
        comm, parts = self._grid.comm, self._parts
        for name, norms in (
            ("space", np.sqrt(spatial)),
            ("data", node.data),
            ("solver", node.solver),
        ):
            parts[name] = grown(parts[name], terms.length, 0.0, global_norm(comm, norms))
        parts["data"] += terms.data_share * by_steps
        parts["time"] += (1 - terms.data_share) * by_steps
        self._object("sign", None if terms.during.signed else _SIGN)
        if where := name_cells(self._grid, terms.leftovers.unbounded):
            self._object("unbounded", _UNBOUNDED.format(where))

    def _arrive(self, node: Node, length: float) -> None:
        self._last, self._trial, self._steps = node, None, self._steps + 1
        self._reference.add(node, length)
        self._noise = max(self._noise, noise_of(node, self._steps))
        self._singular |= node.verdict.singular
        self._object("instant", "; ".join(node.verdict.reasons))
        if where := name_cells(self._grid, node.weights.unbounded):
            self._object("storage", f"storage cannot be enclosed in {where}")

    def _object(self, topic: str, reason: str | None) -> None:
        """Keep the first reason on each topic. A nonlinear problem needs no other."""
        if reason and not self._nonlinear:
            self._reasons.setdefault(topic, reason)


def _interpolated(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    """The root mean square of the linear interpolant."""
    return np.sqrt((first * first + first * second + second * second) / 3)
