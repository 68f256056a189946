"""Run `adapt` on a seeded model, and hold its verdict against the known answer.

From `tests/`, `python -m studies.verdicts` prints the figures; a model's name picks that one.
"""

import sys
import time
import zlib
from dataclasses import dataclass

import numpy as np
import ufl

import fvfenicsx as fv
from helpers import adapt_quietly, cube, distorted, integral, moved
from studies import modelling
from studies.frame import MAP_ORIGIN, Frame, log_uniform

GOALS = ("energy", "outflow", "point", "mean")
# For each model, its goals and the number of seeds for each of them.
PLAN = {
    "leaky": (GOALS, 10),
    "well": (("point", "mean"), 12),
    "unconfined": (GOALS, 9),
    "drain": (GOALS, 9),
    "uptake": (GOALS, 9),
    "heat": (GOALS, 9),
    "plume": (GOALS[1:], 8),
}
# Length, conductivity and solution: none; metres with seconds, and with days; feet; a laboratory's.
UNITS = [(1, 1, 1), (2000, 1e-3, 5), (500, 80, 12), (6500, 900, 30), (1e-3, 2e-9, 0.25)]
DATUMS = [0, 50, 273.15, 1500, 1e5, -40]
SCHEMES = {"plume": [fv.VertexCentered(), fv.VertexCentered(upwind="full"), fv.Mixed("full")]}
MAX_DOFS = 40_000


@dataclass(frozen=True)
class Outcome:
    """`error` is the true one over the tolerance, and `looseness` that over `rtol` times the size
    of what was asked for, without its datum."""

    name: str
    converged: bool
    proven: bool = False
    error: float = np.nan
    looseness: float = np.nan

    @property
    def wrong(self):
        return self.converged and (self.error > (1 if self.proven else 2) or self.looseness > 1.1)


def draw_frame(rng):
    count, regular = int(rng.integers(2, 9)), bool(rng.random() < 0.5)
    domain = cube(2, count) if regular else distorted(2, count, int(rng.integers(1000)))
    axes, units = np.linalg.qr(rng.normal(size=(2, 2)))[0], UNITS[rng.integers(len(UNITS))]
    origin = MAP_ORIGIN[:2] * (units[0] > 1)
    domain = moved(domain, lambda y: origin + units[0] * y @ axes.T)
    return Frame(domain, count, regular, origin, axes, *map(float, units))


def run(name, goal, seed):
    rng = np.random.default_rng([zlib.crc32(f"{name} {goal}".encode()), seed])
    frame, datum = draw_frame(rng), float(DATUMS[seed % len(DATUMS)])
    model = getattr(modelling, name)(rng, frame, datum)
    schemes = SCHEMES.get(name, [fv.VertexCentered()])
    scheme = schemes[rng.integers(len(schemes))]
    rtol = log_uniform(rng, *((0.02, 0.2) if goal == "energy" or name in SCHEMES else (2e-3, 0.1)))
    estimator, exact, size = _question(rng, frame, datum, model, goal)
    label = f"run({name!r}, {goal!r}, {seed}): datum {datum}, rtol {rtol:.2g}, {frame}"
    try:
        result = adapt_quietly(
            model.problem, rtol=rtol, scheme=scheme, estimator=estimator, max_dofs=MAX_DOFS
        )
    except fv.ConvergenceError as failure:
        return Outcome(f"{label}: {failure}", False)
    if goal == "energy":
        error, size = _energy_error(frame, datum, model, result.solution)
    else:
        error = abs(result.estimate.value - exact)
    tolerance, proven = result.history[-1].tolerance, result.estimate.guaranteed
    return Outcome(label, result.converged, proven, error / tolerance, tolerance / (rtol * size))


def _question(rng, frame, datum, model, goal):
    """The estimator, the exact value, and the most that `rtol` may refer to."""
    if goal == "energy":
        return fv.Equilibrated(), None, None
    if goal == "outflow":
        exact = frame.rate * model.outflow
        return fv.Goal(fv.Outflow("left")), exact, 1.2 * abs(exact)
    point = rng.uniform(0.1, 0.9, 2) if model.point is None else model.point
    value = model.profile(point[None])[0]
    start = abs(model.profile(np.zeros((1, 2)))[0])
    size = frame.head * max(1.2 * abs(value), start, 1)
    if goal == "point":
        return fv.Goal(fv.PointValue(frame.place(point))), datum + frame.head * value, size
    y, weights = np.polynomial.legendre.leggauss(200)
    mean = model.mean or weights @ model.profile((1 + y[:, None]) / 2) / 2
    area, size = frame.length**2, frame.head * max(1.2 * abs(mean), start, 1)
    return fv.Goal(lambda u, d: u * d.dx()), area * (datum + frame.head * mean), area * size


def _energy_error(frame, datum, model, solution):
    """The error, and the norm of the solution above its datum."""
    domain = solution.problem.domain
    frame = Frame(**vars(frame) | {"domain": domain})
    exact = frame.interpolate(lambda y: frame.head * model.profile(y), ("P", 3))
    k = frame.interpolate(lambda y: model.conductivity(model.profile(y)), ("P", 3))
    c = frame.constant(model.reaction / frame.length**2)
    h = frame.constant(model.transfer / frame.length)
    norms = []
    for share in 1, 0:
        e = exact - frame.constant(share) * (solution.u - frame.constant(datum))
        form = (k * ufl.grad(e) ** 2 + c * e**2) * domain.dx() + h * e**2 * domain.ds("right")
        norms.append(np.sqrt(frame.conductivity * integral(form)))
    return norms


def run_model(name):
    goals, count = PLAN[name]
    return [run(name, goal, seed) for goal in goals for seed in range(count)]


if __name__ == "__main__":
    for name in sys.argv[1:] or PLAN:
        start, outcomes = time.process_time(), run_model(name)
        done = [outcome for outcome in outcomes if outcome.converged]
        worst = [max((o.error for o in done if o.proven == p), default=0) for p in (True, False)]
        print(
            f"{name:11} {len(outcomes)} problems, {len(done)} converged, "
            f"{sum(o.proven for o in done)} proven; worst error over tolerance {worst[0]:.2f} "
            f"proven, {worst[1]:.2f} unproven; {time.process_time() - start:.0f} s",
            *(o for o in outcomes if o.wrong or not o.converged),
            sep="\n    ",
            flush=True,
        )
