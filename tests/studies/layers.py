"""Data that leaves the solution a function of the first coordinate, fixed at its two ends."""

import numpy as np

import fvfenicsx as fv
from studies.features import flat
from studies.frame import log_uniform, random_frame
from studies.ode import edges_between, solve_ode
from studies.quadrature import slab_rule
from studies.shapes import SHAPES
from studies.trial import Trial

NAMES = ("diffusion", "velocity", "reaction", "source")


def random_coefficients(rng, kind, feature):
    """The background of each of `NAMES`, and the height of the feature in the one that has it."""
    base = {"diffusion": 1.0, "velocity": 0.0, "reaction": 0.0, "source": rng.uniform(-3, 3)}
    height = rng.choice([-1, 1]) * log_uniform(rng, 0.3, 10) / feature.mass
    if kind.data == "source":
        base["source"] *= rng.random() < 0.5
    elif kind.data == "diffusion":
        # Near a smooth dip, 1 / A varies faster than A does, and the breaks would not resolve it.
        steps = kind.shape in ("step", "block")
        height = log_uniform(rng, *((1e-3, 1e3) if steps else (0.2, 6))) - 1
    elif kind.data == "reaction":
        base["reaction"] = rng.choice([0, 1e-9, 1])
        height = min(abs(height), 10 / feature.width**2) if feature.mass < 1 else 3 * abs(height)
    elif kind.data == "velocity":
        base |= {"velocity": rng.uniform(-5, 2), "reaction": rng.choice([0, 1])}
        height = rng.uniform(0.5, 6)
    return base, float(height)


def coefficients(kind, feature, base, height):
    """`NAMES` as a function of the feature's coordinate."""
    return lambda s: [
        base[name] + (height * feature.value(s) if name == kind.data else 0) for name in NAMES
    ]


def expressions(frame, kind, feature, base, height):
    """The same in UFL and in the frame's units, as arguments of `Problem`."""
    names = {"diffusion", "source", kind.data} | ({"reaction"} if base["velocity"] else set())
    data = {name: frame.constant(base[name] * frame.unit(name)) for name in NAMES if name in names}
    if kind.data in data:
        data[kind.data] += frame.constant(height * frame.unit(kind.data)) * feature.expression
    if "velocity" in data:
        data["velocity"] *= frame.constant(frame.axes[:, 0])
    return data


def layers(rng, kind):
    """The feature is in a coefficient or a goal's weight, or is the profile of a shear flow."""
    frame = random_frame(rng, kind.dim, regular=kind.shape == "columns")
    feature = flat(rng, frame, kind, axis=int(kind.data == "shear"))
    base, height = random_coefficients(rng, kind, feature)
    first, last = rng.uniform(-1, 1, 2) * (rng.random() < 0.7 or not base["source"])
    data = coefficients(kind, feature, base, height)
    breaks = np.union1d(feature.breaks, np.linspace(0, 1, 5))
    u = solve_ode(edges_between(breaks, 0, 1, 6), data, first, last)

    arguments = expressions(frame, kind, feature, base, height)
    if kind.data == "shear":
        speed = frame.constant(rng.uniform(-20, 20)) * feature.expression
        slope = frame.constant(last - first) + frame.constant(-base["source"]) * frame.coordinate(
            0, 0.5
        )
        arguments["velocity"] = speed * frame.constant(frame.axes[:, 0] * frame.unit("velocity"))
        arguments["source"] += speed * slope * frame.constant(frame.unit("source"))
    ends = zip((first, last), ("left", "right"))
    bcs = [fv.Dirichlet(frame.constant(value * frame.head), side) for value, side in ends]

    def error(u_h, extra):
        cuts = edges_between(breaks, 0, 1, 2)
        cells, y, weights = slab_rule(u_h.corners, cuts, u_h.degree + 4 + extra, u_h.degree + 1)
        s = y[:, :1, 0]
        diffusion, _, gamma, _ = data(s)
        if kind.data == "velocity":
            rise = SHAPES[kind.shape].slope((s - feature.centre) / feature.width)
            gamma = gamma + height * rise / (2 * feature.width)
        squares = (u(s, slope=True) - u_h(cells, y, 0)) ** 2
        squares += sum(u_h(cells, y, axis) ** 2 for axis in range(1, kind.dim))
        density = diffusion * squares + gamma * (u(s) - u_h(cells, y)) ** 2
        return (np.sqrt(np.vdot(weights, density)),) * 2

    goal = fv.Outflow("right"), frame.rate * u.outflow, frame.rate * (1 + abs(u.outflow))
    if kind.data in ("weight", "shear"):
        weight = frame.constant(1 / (feature.mass * frame.length**kind.dim))
        density = u.weights * u.values / feature.mass
        if kind.data == "weight":
            weight, density = weight * feature.expression, density * feature.value(u.points)
        value = frame.head * density.sum()
        goal = (lambda v, domain: weight * v * domain.dx()), value, frame.head + abs(value)
    parameters = {"feature": feature, "height": height, "ends": (first, last)} | base
    problem = fv.Problem(frame.domain, bcs=bcs, **arguments)
    return Trial(frame, problem, parameters, error, *goal, lambda y: u(y[:, 0]))
