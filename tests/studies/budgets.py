"""Problems whose only outlet is the bottom, so that conservation gives the outflow there.

The outlet is Robin's, with the coefficient h. The norm's boundary term alone then gives a floor,
`|||u - u_h||| >= |rate - <h, u_h>| / sqrt(<h, 1>)`, which is close to the error if h is small.
"""

from dataclasses import replace

import numpy as np

import fvfenicsx as fv
from studies.features import ball, flat
from studies.frame import log_uniform, random_frame
from studies.ode import edges_between
from studies.quadrature import slab_rule
from studies.trial import Trial


def budgets(rng, kind):
    """The feature is a round source, well or inflow, or a strip of the outlet with a larger h."""
    dim = kind.dim
    frame = random_frame(rng, dim)
    rate, transfer, contrast = rng.uniform(0.5, 2), log_uniform(rng, 1e-4, 1), 0.0
    outlet = frame.constant(transfer * frame.unit("transfer"))
    arguments, bcs = {"diffusion": frame.constant(frame.conductivity)}, []
    if kind.data == "transfer":
        feature = flat(rng, frame, kind)
        contrast = log_uniform(rng, 0.1, 100) / feature.mass
        outlet *= 1 + frame.constant(contrast) * feature.expression
        arguments["source"] = frame.constant(rate * frame.unit("source"))
    elif kind.data == "well":
        feature = ball(rng, frame, replace(kind, shape="block"))
        where = feature.centre if dim == 2 else [feature.centre, rng.uniform(0.1, 0.9, 3)]
        radius = feature.width * frame.length
        arguments["wells"] = [fv.Well(frame.place(where), rate * frame.rate, radius)]
    elif kind.data == "source":
        feature = ball(rng, frame, kind)
        density = frame.constant(rate / feature.mass * frame.unit("source"))
        arguments["source"] = density * feature.expression
    else:
        feature = ball(rng, frame, kind, side=dim - 1)
        inflow = frame.constant(-rate / feature.mass * frame.unit("flux")) * feature.expression
        bcs = [{"neumann": fv.Neumann, "totalflux": fv.TotalFlux}[kind.data](inflow, "top")]
    speed = rng.uniform(0.5, 10) if kind.data == "totalflux" else 0.0
    if speed:
        arguments["velocity"] = frame.constant(-speed * frame.unit("velocity") * frame.axes[:, -1])

    def error(u_h, extra):
        cells, facets = u_h.side(dim - 1, 0)
        cuts = edges_between(feature.breaks, 0, 1, 2) if contrast else []
        owners, y, weights = slab_rule(facets, cuts, u_h.degree + 7 + extra, u_h.degree + 1)
        weights = weights * transfer * (1 + contrast * feature.value(y[..., 0]))
        # With a velocity the outflow is (h + speed) u, and the norm's weight is h + speed / 2.
        missing = rate - (1 + speed / transfer) * np.vdot(weights, u_h(cells[owners], y))
        share = np.sqrt(1 + speed / (2 * transfer)) / (1 + speed / transfer)
        return share * max(abs(missing) - 1e-8 * rate, 0) / np.sqrt(weights.sum()), np.inf

    problem = fv.Problem(frame.domain, bcs=[*bcs, fv.Robin(outlet, 0, "bottom")], **arguments)
    parameters = {"feature": feature, "rate": rate, "h": transfer, "contrast": contrast}
    outflow = rate * frame.rate
    goal = fv.Outflow("bottom")
    return Trial(frame, problem, parameters | {"speed": speed}, error, goal, outflow, outflow)
