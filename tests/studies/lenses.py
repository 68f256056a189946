"""Data that leaves the solution a function of the distance from a point."""

from dataclasses import replace

import numpy as np
import ufl

import fvfenicsx as fv
from studies.features import ball
from studies.frame import random_frame
from studies.layers import coefficients, expressions, random_coefficients
from studies.ode import edges_between, solve_ode
from studies.quadrature import cone_rule, slab_rule
from studies.trial import Trial

FARTHEST = 2.0


def lenses(rng, kind):
    """The feature is in a coefficient or a goal's weight, or is the disc of a well.

    Beyond it `u = a + b G(r) - f r^2 / 2d`, with the fundamental solution G. That is the
    Dirichlet data.
    """
    dim = kind.dim
    frame = random_frame(rng, dim, most={2: 8, 3: 2}[dim])
    feature = ball(rng, frame, kind)
    centre, reach = feature.centre, feature.breaks[-1]
    acts_as = replace(kind, data="source") if kind.data == "well" else kind
    base, height = random_coefficients(rng, acts_as, feature)
    base["reaction"] = 0.0
    data = coefficients(acts_as, feature, base, height)
    radii = np.append(feature.breaks, reach * 2.5 ** np.arange(1, 9))
    u = solve_ode(edges_between(radii, 0, FARTHEST, 4), data, rng.uniform(-1, 1), power=dim - 1)

    def fundamental(q, ln):
        return -ln(q) / 2 if dim == 2 else q**-0.5

    bend = -base["source"] / (2 * dim)
    strength = u.outflow + 2 * bend * FARTHEST**dim
    level = u(np.array(FARTHEST)) - strength * fundamental(FARTHEST**2, np.log) - bend * FARTHEST**2
    a, b, c = (frame.constant(frame.head * number) for number in (level, strength, bend))
    q = frame.squared_radius(centre)
    arguments = expressions(frame, kind, feature, base, height)
    if kind.data == "well":
        rate = height * feature.mass * frame.rate
        arguments["wells"] = [fv.Well(frame.place(centre), rate, feature.width * frame.length)]
    bcs = [fv.Dirichlet(a + b * fundamental(q, ufl.ln) + c * q)]

    def squared_error(u_h, cells, y, weights):
        arms = y - centre
        r = np.sqrt(np.einsum("mqd,mqd->mq", arms, arms))
        diffusion, _, reaction, _ = data(r)
        slope = u(r, slope=True) / r
        density = diffusion * sum(
            (slope * arms[..., k] - u_h(cells, y, k)) ** 2 for k in range(dim)
        )
        if kind.data == "reaction":
            density += reaction * (u(r) - u_h(cells, y)) ** 2
        return np.vdot(weights, density)

    def error(u_h, extra):
        middles = u_h.corners.mean(axis=1)
        sizes = np.linalg.norm(u_h.corners - middles[:, None], axis=2).max(axis=1)
        near = np.linalg.norm(middles - centre, axis=1) < sizes + np.maximum(reach, sizes / 4)
        count, total = u_h.degree + extra + {2: 6, 3: 2}[dim], 0.0
        for cells in np.array_split(np.flatnonzero(near), near.sum() if dim == 3 else 1):
            owners, *rule = cone_rule(u_h.corners[cells], centre, radii, count)
            total += squared_error(u_h, cells[owners], *rule)
        if not near.all():
            owners, *rule = slab_rule(u_h.corners[~near], [], count + 2, count + 2)
            total += squared_error(u_h, np.flatnonzero(~near)[owners], *rule)
        return (np.sqrt(total),) * 2

    shells = 2 * (dim - 1) * np.pi * u.points ** (dim - 1) * u.weights
    mean = frame.head * np.sum(shells * feature.value(u.points) * u.values) / feature.mass
    weight = frame.constant(1 / (feature.mass * frame.length**dim)) * feature.expression
    return Trial(
        frame,
        fv.Problem(frame.domain, bcs=bcs, **arguments),
        {"feature": feature, "height": height} | base,
        error,
        lambda v, domain: weight * v * domain.dx(),
        mean,
        frame.head + abs(mean),
        lambda y: u(np.linalg.norm(y - centre, axis=1)),
    )
