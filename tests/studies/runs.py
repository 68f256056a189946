"""Runs in time whose solution is known: a travelling wave with a moving peak, and a rod."""

import math
import zlib
from dataclasses import astuple, dataclass
from types import SimpleNamespace

import numpy as np
import ufl

import fvfenicsx as fv
from studies.frame import log_uniform, random_frame
from studies.run_error import Truth, recorded_run, run_error
from studies.study import ERROR_TOLERANCE, Outcome

SCHEMES = {
    "vertex": fv.VertexCentered,
    "galerkin": fv.Galerkin,
    "cell": fv.CellCentered,
    "mixed": fv.Mixed,
}


@dataclass(frozen=True)
class RunKind:
    """Those of one kind differ only in numbers.

    Attributes:
        boundary: "dirichlet", "neumann", "robin", or "both": the first at one end, else the second.
        physics: "heat"; "flow", with a velocity and a reaction; "dry", with no storage in a half;
            "tide", where every coefficient moves; or "rod", whose end's value jumps.
    """

    physics: str
    boundary: str
    dim: int
    method: str

    def __str__(self):
        return "-".join(map(str, ("runs", *astuple(self))))

    @property
    def degrees(self):
        return range(1, 4 if self.method in ("vertex", "galerkin") else 2)

    @property
    def count(self):
        return {2: 10, 3: 4}[self.dim]


RUN_KINDS = [
    RunKind(physics, boundary, int(dim), method)
    for physics, boundary, dim, method in map(
        str.split,
        [
            "heat dirichlet 2 vertex",
            "heat neumann 2 galerkin",
            "heat robin 2 cell",
            "heat both 3 vertex",
            "flow dirichlet 2 galerkin",
            "flow robin 2 vertex",
            "flow dirichlet 3 mixed",
            "dry both 2 vertex",
            "dry neumann 2 mixed",
            "dry robin 3 galerkin",
            "tide dirichlet 2 vertex",
            "tide robin 2 galerkin",
            "rod both 2 vertex",
            "rod both 2 cell",
            "rod both 3 galerkin",
        ],
    )
]


def _dot(a, b, dim):
    return sum(a[k] * b[k] for k in range(dim))


def _wave(m, p, kind):
    """Its `Truth`, velocity and Robin's h, in NumPy or UFL, with the numbers or constants p."""
    dim, tide = kind.dim, kind.physics == "tide"
    flowing = tide or kind.physics == "flow"

    def u(y, t):
        offset = [y[k] - p.centre[k] - p.drift[k] * t for k in range(dim)]
        peak = m.exp(-_dot(offset, offset, dim) * p.sharpness)
        return p.datum + m.sin(_dot(p.waves, y, dim) - p.frequency * t + p.phase) + p.height * peak

    def swing(t):
        return m.sin(p.frequency * t + 1) if tide else 1.0

    def storage(y, t):
        if kind.physics != "dry":
            return 1.0
        return 1.0 * (y[0] < 0.5) if m is np else ufl.conditional(y[0] < 0.5, 1.0, 0.0)

    def velocity(t):
        return [p.velocity[k] * swing(t) if flowing else 0.0 for k in range(dim)]

    def transfer(t):
        return p.transfer * (2 + swing(t)) if kind.boundary == "robin" else 0.0

    truth = Truth(
        u,
        storage,
        lambda y, t: 1 + swing(t) * (1 + y[0]) / 4 if tide else 1.0,
        lambda y, t: p.reaction * (1.5 + swing(t)) if flowing else 0.0,
        lambda y, t, n: transfer(t) + (kind.boundary == "robin") * _dot(velocity(t), n, dim) / 2,
    )
    return truth, velocity, transfer


def wave(frame, kind, period, **numbers):
    """The problem and its `Truth`. The numbers are those that `_wave` reads."""
    constants = SimpleNamespace(**{name: frame.constant(v) for name, v in numbers.items()})
    own, velocity, transfer = _wave(ufl, constants, kind)
    y = [frame.coordinate(axis) for axis in range(frame.dim)]
    normal, axes = ufl.FacetNormal(frame.domain.mesh), frame.constant(frame.axes)
    unit = {
        name: frame.constant(frame.unit(name)) for name in ("diffusion", "velocity", "reaction")
    }
    head, pace = frame.constant(frame.head), frame.constant(1 / period)
    S = frame.constant(frame.unit("reaction") * period) * own.storage(y, 0)

    def at(t):
        u, A = head * own.u(y, pace * t), unit["diffusion"] * own.diffusion(y, pace * t)
        return SimpleNamespace(
            u=u,
            A=A,
            b=unit["velocity"] * axes * ufl.as_vector(velocity(pace * t)),
            c=unit["reaction"] * own.gamma(y, pace * t),
            h=unit["velocity"] * transfer(pace * t),
            q=-A * ufl.dot(ufl.grad(u), normal),
        )

    def source(x, *, t):
        time = ufl.variable(t)
        now, rate = at(t), ufl.diff(at(time).u, time)
        spread = ufl.div(now.A * ufl.grad(now.u))
        return S * rate - spread + ufl.dot(now.b, ufl.grad(now.u)) + now.c * now.u

    def data(pick):
        return lambda x, *, t: pick(at(t))

    g, q = data(lambda now: now.u), data(lambda now: now.q)
    bcs = {
        "dirichlet": [fv.Dirichlet(g)],
        "neumann": [fv.Neumann(q)],
        "robin": [fv.Robin(data(lambda now: now.h), data(lambda now: now.u - now.q / now.h))],
        "both": [fv.Dirichlet(g, "left"), *(fv.Neumann(q, on) for on in _others(frame))],
    }[kind.boundary]
    flow = {"velocity": data(lambda now: now.b), "reaction": data(lambda now: now.c)}
    problem = fv.Problem(
        frame.domain,
        diffusion=data(lambda now: now.A),
        source=source,
        bcs=bcs,
        storage=S,
        initial=at(0.0).u,
        **(flow if kind.physics in ("flow", "tide") else {}),
    )
    return problem, _wave(np, SimpleNamespace(**numbers), kind)[0]


def _others(frame):
    return ["right", "bottom", "top", "front", "back"][: 2 * frame.dim - 1]


def _response(y, t):
    """To a unit step at y = 0, with no flux at y = 1: by images at first, and then by modes."""
    if t > 0.02:
        modes = (np.arange(14) + 0.5) * np.pi
        return 1 - np.sin(y[..., None] * modes) @ (2 / modes * np.exp(-(modes**2) * t))
    images = np.array([y, 2 - y]) / (2 * np.sqrt(t))
    values = np.vectorize(math.erfc, otypes=[float])(images.real)
    if np.iscomplexobj(y):  # to first order in the complex step
        values = values - 2j / np.sqrt(np.pi) * images.imag * np.exp(-(images.real**2))
    return values.sum(axis=0)


def rod(frame, period, levels, datum=0.0):
    """It starts at the datum. Its left end takes the `levels` above that, from their times on."""
    times, rises = list(levels), np.diff([0.0, *levels.values()])

    def u(y, t):
        total = datum + 0 * y[0]
        for time, rise in zip(times, rises):
            if t > time * (1 + 1e-12):
                total += rise * _response(y[0], t - time)
        return total

    held = fv.Schedule({period * time: frame.head * (datum + v) for time, v in levels.items()})
    problem = fv.Problem(
        frame.domain,
        diffusion=frame.unit("diffusion"),
        bcs=[fv.Dirichlet(held, "left")],
        storage=frame.unit("reaction") * period,
        initial=frame.head * datum,
    )
    return problem, Truth(u)


def draw_run(kind, seed):
    """A frame, a problem, its `Truth`, its length and unit of time, and its parameters."""
    rng = np.random.default_rng([zlib.crc32(str(kind).encode()), seed])
    dim = kind.dim
    frame = random_frame(
        rng, dim, regular=kind.method == "cell" or kind.physics == "dry", most={2: 8, 3: 2}[dim]
    )
    period = 1.0 if frame.length == 1 else log_uniform(rng, 1e2, 1e7)
    until, datum = log_uniform(rng, 0.02, 20), rng.choice([0.0, 1000.0])
    if kind.physics == "rod":
        until = min(until, 2)
        numbers = {
            "levels": {0.0: 1.0, until * rng.uniform(0.2, 0.8): rng.normal()},
            "datum": datum,
        }
        return frame, *rod(frame, period, **numbers), until, period, numbers
    velocity = rng.normal(size=dim) * log_uniform(rng, 0.3, 30)
    numbers = {
        "datum": datum,
        "waves": rng.normal(size=dim) * log_uniform(rng, 0.03, 3),
        "frequency": log_uniform(rng, 1, 15) / until,
        "phase": rng.uniform(0, 6),
        "centre": rng.uniform(0, 1, dim),
        "drift": rng.normal(size=dim) / (2 * until),
        "sharpness": log_uniform(rng, 1, 20),
        "height": rng.choice([0.0, 1.0]),
        "velocity": velocity,
        "reaction": log_uniform(rng, 0.01, 30),
        "transfer": log_uniform(rng, 0.01, 30)
        + (kind.physics in ("flow", "tide")) * np.linalg.norm(velocity),
    }
    return frame, *wave(frame, kind, period, **numbers), until, period, numbers


def run_in_time(kind, seed, degree=1):
    """One run, with few steps or many, so that either error may be the larger."""
    frame, problem, truth, until, period, numbers = draw_run(kind, seed)
    scheme = SCHEMES[kind.method](**({} if degree == 1 else {"degree": degree}))
    step = until * period / [12, 24, 6][seed % 3] / (1 + (kind.physics == "tide"))
    evolution, nodes = recorded_run(problem, until * period, step=step, tol=1e300, scheme=scheme)
    estimate, error = evolution.estimate, run_error(frame, truth, nodes, period)
    name = f"python -m studies {kind} --seed {seed} --degree {degree}"
    found = f"{estimate}, {estimate.total / error:.3g} times the error"
    description = f"{name}\n    {frame}\n    until {until:.6g}, {numbers}\n    {found}"
    if not estimate.guaranteed:
        return Outcome(description, [], [f"no bound: {estimate.reason}"])
    true = (1 - ERROR_TOLERANCE) * error <= estimate.total < np.inf
    false = f"FALSE total: {estimate.total:.7g}, but the error is {error:.7g}"
    return Outcome(description, [] if true else [false], [])
