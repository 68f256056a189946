"""Harmonic functions with a feature in the data on the top, by their cosine series.

With z the last coordinate, `u = sum of a_k cos(k pi y_0) sinh(k pi z) / sinh(k pi)`. For any
continuous v that vanishes on the bottom, the energy's inner product S(u, v) is an integral over the
top, and `|||u - v|||^2 = S(u, u) - 2 S(u, v) + S(v, v)`.
"""

import numpy as np
from numpy.polynomial import legendre

import fvfenicsx as fv
from studies.features import flat
from studies.frame import log_uniform, random_frame
from studies.quadrature import slab_rule
from studies.shapes import SHAPES
from studies.trial import Trial

MODES = 2**16


def top_moments(u_h, modes):
    """The integrals over the top of `u_h cos(k pi y_0)`, by the midpoint rule on `modes` strips."""
    cells, facets = u_h.side(u_h.corners.shape[2] - 1, 1)
    edges, count = np.unique(facets[..., 0].round(9)), u_h.degree + 2
    owners, y, weights = slab_rule(facets, edges, count, count)
    # The integral across the top is a polynomial between the edges: find its Legendre series.
    s, masses = y[:, 0, 0], (weights * u_h(cells[owners], y)).sum(axis=1)
    panel = np.clip(np.searchsorted(edges, s) - 1, 0, len(edges) - 2)
    sizes = np.diff(edges)
    basis = legendre.legvander(2 * (s - edges[panel]) / sizes[panel] - 1, count - 1)
    series = np.zeros((len(sizes), count))
    np.add.at(series, panel, basis * masses[:, None])
    series *= (2 * np.arange(count) + 1) / sizes[:, None]
    strips = np.split(
        (np.arange(modes) + 0.5) / modes, np.ceil(edges[1:-1] * modes - 0.5).astype(int)
    )
    trace = np.concatenate(
        [
            legendre.legval(2 * (s - a) / h - 1, c)
            for s, a, h, c in zip(strips, edges, sizes, series)
        ]
    )
    shifts = np.exp(-0.5j * np.pi * np.arange(modes) / modes)
    return (np.fft.rfft(trace, 2 * modes)[:modes] * shifts).real / modes


def patches(rng, kind):
    """The feature is the value, the inflow or the ambient value on the top; the bottom is at 0."""
    frame = random_frame(rng, kind.dim)
    feature, shape = flat(rng, frame, kind, inside=True), SHAPES[kind.shape]
    transfer = log_uniform(rng, 0.01, 30) if kind.data == "robin" else 0.0
    height = rng.uniform(0.5, 2)
    gain = height * (transfer or 1)

    def data(unit):
        return frame.constant(height * unit) * feature.expression

    top = {
        "dirichlet": lambda: fv.Dirichlet(data(frame.head), "top"),
        "neumann": lambda: fv.Neumann(data(-frame.unit("flux")), "top"),
        "totalflux": lambda: fv.TotalFlux(data(-frame.unit("flux")), "top"),
        "robin": lambda: fv.Robin(
            frame.constant(transfer * frame.unit("transfer")), data(frame.head), "top"
        ),
    }[kind.data]()

    def error(u_h, extra):
        modes = MODES * (1 + extra)
        waves = np.pi * np.arange(1, modes)
        series = 2 * feature.width * shape.transform(waves * feature.width)
        series = gain * np.append(feature.mass, series * np.cos(waves * feature.centre))
        norms = np.append(1, np.full(modes - 1, 0.5))
        stiffness = np.append(1, waves / np.tanh(waves)) + transfer
        loads = series * stiffness if kind.data == "dirichlet" else series
        terms = norms * loads**2 / stiffness
        if kind.data == "dirichlet":
            # For continuous data the terms fall like k^-3, so the rest is a third of the last half.
            rest = terms[modes // 2 :].sum()
        else:
            rest = (gain**2 * feature.width * shape.squared - norms @ series**2) / waves[-1]

        count = u_h.degree + 2
        cells, y, weights = slab_rule(u_h.corners, [], count, count)
        own = sum(np.vdot(weights, u_h(cells, y, axis) ** 2) for axis in range(kind.dim))
        cells, facets = u_h.side(kind.dim - 1, 1)
        owners, y, weights = slab_rule(facets, [], count, count)
        own += transfer * np.vdot(weights, u_h(cells[owners], y) ** 2)
        squared = terms.sum() - 2 * loads @ top_moments(u_h, modes) + own
        return np.sqrt(squared), np.sqrt(squared + abs(rest))

    problem = fv.Problem(
        frame.domain,
        diffusion=frame.constant(frame.conductivity),
        bcs=[top, fv.Dirichlet(0, "bottom")],
    )
    outflow = frame.rate * gain * feature.mass / (1 + transfer)
    parameters = {"feature": feature, "height": height, "transfer": transfer}
    return Trial(frame, problem, parameters, error, fv.Outflow("bottom"), outflow, outflow)
