"""Runs on ever finer meshes, each with steps that suit its mesh, until a tolerance is met."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.adaptivity.loop import Clock, Settings, improve, judge
from fvfenicsx.adaptivity.refining import MeshState
from fvfenicsx.adaptivity.stopping import Limit, Stop, futile
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.evolution.march import March, Report
from fvfenicsx.evolution.pace import Pace
from fvfenicsx.evolution.request import Request
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.solution import scheme_degree

# What the steps aim to add to the bound, over what the mesh does; and the share at which a run
# that might be the last is taken again. The time part is the less sharp one, and costs the less.
_TIME_SHARE, _MOST_TIME_SHARE = 0.15, 0.3
_PILOT_STEPS = 16  # of the first run, which only finds the size of the errors
_FEWEST_STEPS = 8  # so that a trial step cannot pass over all of a smooth pulse in the data
_SHARP_STEPS = 400  # more are not taken only to sharpen a bound that meets its tolerance
_MOST_RERUNS = 6  # on one mesh
_MOST_LOOSENING = 8  # of the allowed error, from one run to the next


@dataclass(frozen=True)
class _Run:
    """A whole run, the error that each step was allowed, and the steps' part of the bound."""

    evolution: Evolution
    estimate: Estimate
    allowed: float | None
    by_steps: float

    @property
    def by_mesh(self) -> float:
        return max(self.estimate.total - self.by_steps, 0.0)

    def allowance(self, target: float) -> float:
        """For the steps' part to reach a target. It falls with the square of their number."""
        count = len(self.evolution.steps)
        if not self.by_steps:
            return target / count
        gain = (target / self.by_steps) ** 1.5
        if self.allowed is None:
            return self.by_steps / count * min(gain, _MOST_LOOSENING)
        return self.allowed * min(gain, _MOST_LOOSENING)

    def target(self, by_mesh: float, tolerance: float | None) -> float:
        """For the steps' part, beside that of a mesh."""
        affordable = self.by_steps * (len(self.evolution.steps) / _SHARP_STEPS) ** 2
        return max(_TIME_SHARE * by_mesh, min(affordable, _TIME_SHARE * (tolerance or np.inf)))


def march_once(
    equation: Equation, request: Request, pace: Pace, report: Report, *, bounded: bool
) -> tuple[Evolution, March]:
    """An exception, an interrupt too, leaves with the run so far as its `result`."""
    with March(equation, request, pace, bounded=bounded) as march:
        try:
            march.run(report)
            return march.result(), march
        except BaseException as error:
            error.result = None  # type: ignore[attr-defined]
            with suppress(Exception):  # a second error must not hide the first
                error.result = march.so_far(error)  # type: ignore[attr-defined]
            if error.result:  # type: ignore[attr-defined]
                error.add_note("The run so far is this exception's `result`.")
            raise


def to_tolerance(
    equation: Equation,
    request: Request,
    settings: Settings,
    report: Report,
    report_level: Callable[[Result], object],
) -> Evolution:
    """The adaptive loop, with a whole run in place of each solve."""
    state, result, allowed, clock = MeshState(equation), None, None, Clock()
    while True:
        run = _balanced_run(state.equation, request, settings, allowed, report)
        clock.lap("solve")
        result, objection = judge(result, run.evolution.solution, run.estimate, settings, clock)
        report_level(result)
        tolerance, clock = result.history[-1].tolerance, Clock()
        following: MeshState | Stop | None = (
            None if result.converged else futile(result) or _too_coarse(run, result, request)
        )
        if not result.converged and following is None:
            aimed = result if objection else _for_the_mesh(run, result, request)
            following = improve(aimed, objection, state, settings)
        if not isinstance(following, MeshState):
            reason = following and following.reason
            ending = {"converged": result.converged, "reason": reason, "history": result.history}
            return replace(run.evolution, estimate=run.estimate, **ending)  # type: ignore[arg-type]
        old, state = state.equation.domain.grid, following
        order = scheme_degree(request.scheme) / old.dim
        expected = run.by_mesh * (old.total / state.equation.domain.grid.total) ** order
        expected = max(expected, min(run.by_mesh, (tolerance or 0) / (1 + _TIME_SHARE)))
        allowed = run.allowance(run.target(expected, tolerance))
        clock.lap("refine")


def _balanced_run(
    equation: Equation, request: Request, settings: Settings, allowed: float | None, report: Report
) -> _Run:
    """A run on this mesh. It is taken again while shorter steps alone would serve the tolerance."""
    for _ in range(_MOST_RERUNS):
        pace = Pace(request.until / _PILOT_STEPS)
        if request.step or allowed:
            pace = (
                Pace(request.step) if request.step else Pace(request.until / _FEWEST_STEPS, allowed)
            )
        evolution, march = march_once(equation, request, pace, report, bounded=True)
        assert march.bound is not None
        run = _Run(evolution, march.bound.estimate(), pace.allowed, march.bound.by_steps)
        tolerance = settings.tolerance.absolute(evolution.solution, run.estimate)
        target = run.target(run.by_mesh, tolerance)
        fine = run.by_mesh + target <= (tolerance or 0)
        met = run.estimate.total <= (tolerance or 0)
        balanced = run.by_steps <= target * _MOST_TIME_SHARE / _TIME_SHARE
        negligible = run.by_steps <= (run.estimate.noise or 0)
        if request.step or negligible or not np.isfinite(run.estimate.total):
            break
        # A coarse mesh's indicators are of use with long steps, unless they are far too long.
        if (met and balanced) if fine else run.by_steps <= max(run.by_mesh, 2 * target):
            break
        allowed = run.allowance(min(target, run.by_steps / 2))
    return run


def _too_coarse(run: _Run, result: Result, request: Request) -> Stop | None:
    tolerance = result.history[-1].tolerance
    if request.step and tolerance and run.by_steps >= max(tolerance, run.by_mesh):
        return Stop(
            Limit.STEP,
            f"the steps alone add {run.by_steps:.3g} to the bound; choose a shorter step, or none",
        )
    return None


def _for_the_mesh(run: _Run, result: Result, request: Request) -> Result:
    """The result as the marking should see it: the mesh's part, and what it may be."""
    *earlier, last = result.history
    tolerance = last.tolerance
    if tolerance is not None:
        left = tolerance - run.by_steps if request.step else tolerance / (1 + _TIME_SHARE)
        tolerance = max(left, _TIME_SHARE * tolerance)
    estimate = replace(run.estimate, total=run.by_mesh)
    return replace(
        result, estimate=estimate, history=(*earlier, replace(last, tolerance=tolerance))
    )
