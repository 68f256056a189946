"""A run on one mesh, step by step."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.estimators.runs.bound import RunBound
from fvfenicsx.estimators.runs.compared import ComparedRunBound
from fvfenicsx.evolution.pace import Pace
from fvfenicsx.evolution.regions import RegionBudgets
from fvfenicsx.evolution.request import SAME_TIME, Request
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.evolution.settling import bore_time, settling_time
from fvfenicsx.evolution.track import Position, Track
from fvfenicsx.mesh.points import Probe
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import as_problem
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.schemes.cells.mixed import Mixed
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.cells.two_point import CellCentered
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.transient.choosing import stepper_for
from fvfenicsx.schemes.transient.stepper import Instant, instant_problem
from fvfenicsx.schemes.vertex_centered import VertexCentered
from fvfenicsx.schemes.wells.stepper import WellStepper

# Each failure halves the step. So many are allowed before the run has gained this share of its
# longest step; more would let it creep toward a time that it cannot pass.
_MOST_FAILURES, _HEADWAY = 40, 1e-3
_HOPELESS = 1e-9  # of the time or the longest step: a step that fails is not halved below it
_SHORTEST = 10  # a step's least length, in settling steps
_COMPANION = VertexCentered(degree=2)

type Report = Callable[["March"], object]


class March(ExitStack):
    """Takes the steps, and keeps what was asked for.

    Attributes:
        bound: If the run is `bounded`.
    """

    def __init__(self, equation: Equation, request: Request, pace: Pace, *, bounded: bool) -> None:
        super().__init__()
        self.request, self._pace = request, pace
        self._timeline = timeline = Timeline(equation, request.until)
        self._data = Snapshot(as_problem(equation))
        self._stepper_for = partial(stepper_for, until=request.until, repeated=pace.allowed is None)
        self._tracks = [self._track(request.scheme)]
        self.bound: RunBound | ComparedRunBound | None = None
        if bounded:
            on_cells = isinstance(request.scheme, CellCentered | Mixed)
            self._tracks += [self._track(_COMPANION)] if on_cells else []
            self.bound = (ComparedRunBound if on_cells else RunBound)(timeline, request.until)
        self._probe = Probe(equation.domain.grid, request.points) if request.names else None
        self._linear = not timeline.equation.nonlinear and timeline.equation.content is None
        self.time, self._borrowed, self._shortest = 0.0, 0.0, 0.0
        self._failures, self._hurdle = 0, 0.0
        self.steps: list[float] = []
        self._observed: list[np.ndarray] = []
        self._solutions: list[Solution] = []
        self._instant: Instant | None = None
        self._saved = self._tracks[0].saved()

    def _track(self, scheme: object) -> Track:
        stepper = self._stepper_for(scheme, self._timeline.equation)
        self.callback(stepper.close)
        return Track(self._timeline, stepper)

    def run(self, report: Report) -> None:
        """To the end, with a `report` after each step."""
        request, changes = self.request, set(self._timeline.changes)
        wanted, sudden = set(request.times), True
        if 0 in wanted:
            self._solutions.append(self._first_solution())
        for landmark in sorted((wanted | changes | {request.until}) - {0.0}):
            while self.time < landmark:
                if self.steps and landmark - self.time <= SAME_TIME * landmark:
                    end = landmark
                else:
                    if sudden:
                        self._restart(landmark)
                    end, sudden = self._step(landmark), False
                self._record(end, keep=end in wanted)
                report(self)
            sudden |= landmark in changes

    def _first_solution(self) -> Solution:
        """The initial values, with the fluxes of a negligible step."""
        track = self._tracks[0]
        track.trial(0.0, 0.0, settling_time(self._timeline, 0.0, self.request.until), damped=False)
        solution = track.instant().solution
        if not isinstance(solution, CellSolution):
            solution.u.x.array[:] = track.position.values
        return replace(solution, detail=None)

    def _restart(self, landmark: float) -> None:
        """A bound needs the state just after the change: one step to reach it, one for its rate."""
        for track in self._tracks:
            track.restart()
        if self.bound is None:
            return
        span = min(landmark - self.time, self.request.step or np.inf)
        length = settling_time(self._timeline, self.time, span)
        length = max(length, bore_time(self._timeline, span))
        for _ in range(2):
            for track in self._tracks:
                track.position = track.trial(self.time, self.time, length, damped=False)
                track.forget()
        self._borrowed, self._shortest = 2 * length, _SHORTEST * length
        instant = self._current()
        if instant.companion:
            instant = replace(instant, companion=self._moving(instant.companion, length))
        self.bound.restart(instant if instant.companion else self._moving(instant, length))

    def _moving(self, instant: Instant, length: float) -> Instant:
        """With the rate of one more negligible step, in which the clock runs too."""
        frozen, track = self._timeline.frozen(), self._tracks[-1]
        if not any(map(self._timeline.varies, self._timeline.equation.expressions())):
            return instant
        track.trial(self.time, self.time + length, length, damped=False)
        ahead = track.instant()
        self._timeline.move(self.time, self.time)
        if any(screen.coupled for screen in frozen.screens):
            frozen = frozen.with_screens(instant.solution.equation.screens)
        problem = instant_problem(frozen, ahead.solution.problem.equation.accumulation)
        solution = replace(ahead.solution, problem=problem, u=instant.solution.u)
        return Instant(instant.time, solution, ahead.rate)

    def _current(self) -> Instant:
        own, *others = (track.instant() for track in self._tracks)
        return replace(own, companion=others[0]) if others else own

    def _step(self, landmark: float) -> float:
        """Try steps until one is accepted; return its end."""
        pace = self._pace
        while True:
            end = pace.end(self.time, landmark)
            length = end - self.time
            try:
                positions = self._trials(end)
            except ConvergenceError as error:
                if self.time >= self._hurdle:
                    self._failures, self._hurdle = 0, self.time + _HEADWAY * pace.longest
                self._failures += 1
                too_short = length <= max(2 * self._shortest, _HOPELESS * max(end, pace.longest))
                if self._linear or self._failures > _MOST_FAILURES or too_short:
                    raise ConvergenceError(
                        f"{error}, in a step of {length:.3g} from t = {self.time:.6g}",
                        error.residuals,
                    ) from None
                pace.failed(length)
                for track in self._tracks:
                    track.forget()
                continue
            instant = self._current() if self.bound else None
            error_size = (
                self.bound.step_error(instant) if self.bound and instant and pace.allowed else 0
            )
            if pace.accepts(length, error_size, self._shortest):
                break
        if self.bound and instant:
            self.bound.accept(instant)
        for track, position in zip(self._tracks, positions):
            track.position = position
        self._instant, self._borrowed = instant, 0.0
        return end

    def _trials(self, end: float) -> list[Position]:
        length, damped = end - self.time - self._borrowed, self._pace.allowed is None
        return [track.trial(self.time, end, length, damped=damped) for track in self._tracks]

    def _record(self, end: float, *, keep: bool) -> None:
        stepper, probe, observed = self._tracks[0].stepper, self._probe, None
        if probe:
            wells = isinstance(stepper, WellStepper)
            observed = stepper.observe(probe) if wells else probe(stepper.function())  # type: ignore[attr-defined]
        if keep:
            self._solutions.append(self.solution())
        self.time, self._saved = end, self._tracks[0].saved()
        self.steps.append(end)
        self._observed += [] if observed is None else [observed]

    def solution(self) -> Solution:
        """At the last step."""
        self._instant = self._instant or self._tracks[0].instant()
        return self._instant.solution

    def result(self) -> Evolution:
        """Without an estimate."""
        request, count = self.request, len(self.steps)
        table = np.reshape(self._observed[:count], (count, len(request.names)))
        observed = dict(zip(request.names, table.T.copy()))
        times = tuple(time for time in request.times if time <= self.time)
        kept = tuple(self._solutions[: len(times)])
        track, steps = self._tracks[0], np.array(self.steps)
        stepper = partial(self._stepper_for, request.scheme)
        regions = RegionBudgets(self._data, request.until, stepper, track.position.moves)
        budget = track.budget()
        return Evolution(self.solution(), kept, times, steps, observed, budget, _regions=regions)

    def so_far(self, cause: BaseException) -> Evolution | None:
        """The run up to its last whole step, after an exception that every rank has raised."""
        if not self.steps:
            return None
        self._tracks[0].restore(self._saved)
        self._tracks[0].repeat()
        self._instant = None
        why = str(cause) or type(cause).__name__
        reason = f"the run was cut short at t = {self.time:.6g}: {why}"
        return replace(self.result(), converged=False, reason=reason)
