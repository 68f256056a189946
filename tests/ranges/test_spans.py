"""Ranges over a span of time, held against dense samples."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.spans import Spans, always_vanishes
from helpers import COMM, cube, distorted, largest


def step(m, s):
    return 1.0 * (s > 0) if m is np else ufl.conditional(s > 0, 1, 0)


DATA = {
    "wave": lambda m, x, t: m.sin(3 * x[0] - 5 * t) * (1 + x[1]),
    "peak": lambda m, x, t: m.exp(-30 * ((x[0] - t) ** 2 + (x[1] - 0.5) ** 2)),
    "front": lambda m, x, t: m.tanh(20 * (x[0] - t)),
    "quotient": lambda m, x, t: x[0] / (0.1 + t) + (1 + x[1]) ** t,
    "root": lambda m, x, t: m.sqrt(t) * (1 + x[0]),
    "kink": lambda m, x, t: abs(x[0] - 2 * t),
    "moving disc": lambda m, x, t: step(m, 0.1 - (x[0] - t) ** 2 - (x[1] - 0.5) ** 2),
    "pulse": lambda m, x, t: step(m, m.sin(30 * t)),
    "still disc": lambda m, x, t: step(m, 0.3 - x[0] ** 2 - x[1] ** 2) * m.cos(4 * t),
}


def spans_of(domain, name):
    clock, x = fem.Constant(domain.mesh, 0.0), ufl.SpatialCoordinate(domain.mesh)
    return Spans(cells_of(domain.grid), DATA[name](ufl, x, clock), clock)


@pytest.mark.parametrize("name", DATA)
def test_a_span_holds_every_sample(name, dim):
    domain = distorted(dim, 3 if dim == 2 else 2)
    grid, spans = domain.grid, spans_of(domain, name)
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 60)
    x = np.moveaxis(points @ grid.x[grid.cells], 2, 0)[..., None]
    for start, end in (0.0, 0.05), (0.2, 0.21), (0.1, 0.6):
        span, shares = spans(start, end), np.linspace(0, 1, 41)
        values = DATA[name](np, x, start + shares * (end - start)) + 0 * x[0]
        remainder = values - (1 - shares) * values[..., :1] - shares * values[..., -1:]
        for bound, samples in (
            (span.highs, values),
            (-span.lows, -values),
            (span.drift, np.ptp(values, axis=2, keepdims=True)),
            (span.remainder, np.abs(remainder)),
            (span.rate, np.abs(np.diff(remainder)) / (shares[1] * (end - start))),
        ):
            assert largest(samples.max(axis=(1, 2)) - span.largest(bound[:, 0])) < 1e-11
        np.testing.assert_allclose(span.integrals(1.0), grid.volumes)


@pytest.mark.parametrize(
    ("name", "order"), [("wave", 2), ("still disc", 2), ("kink", 1), ("moving disc", 0.7)]
)
def test_the_remainder_falls_with_the_step(name, order):
    spans = spans_of(cube(2, 8), name)
    long, short = (
        COMM.allreduce((span := spans(0.3, 0.3 + length)).integrals(span.remainder[:, 0]).sum())
        for length in (0.04, 0.01)
    )
    assert np.log(long / short) / np.log(4) > 0.9 * order


def test_what_vanishes_at_one_time_need_not_always():
    domain = cube(2, 2)
    clock, x = fem.Constant(domain.mesh, 0.0), ufl.SpatialCoordinate(domain.mesh)
    assert always_vanishes(domain.grid, ufl.div(ufl.curl(ufl.sin(x[0] * x[1] - clock))), clock)
    assert not always_vanishes(domain.grid, ufl.div(clock * x), clock)
