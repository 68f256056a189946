"""The true error of a run on the unit box, by a quadrature that shares nothing with the package."""

import itertools
import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from unittest import mock

import basix
import numpy as np

import fvfenicsx as fv
from fvfenicsx.estimators.runs.bound import RunBound
from fvfenicsx.estimators.runs.compared import ComparedRunBound
from helpers import COMM
from studies.piecewise import owned_corners

_TIME_POINTS, _DEGREE = 3, 10


@dataclass(frozen=True)
class Truth:
    """Functions of the unit box's coordinates y, whose first axis is the component, and of t.

    Attributes:
        u: The solution. It must take complex y, which gives its gradient.
        omega: Takes the outward normal too.
    """

    u: Callable
    storage: Callable = lambda y, t: 1.0
    diffusion: Callable = lambda y, t: 1.0
    gamma: Callable = lambda y, t: 0.0
    omega: Callable = lambda y, t, normal: 0.0


def recorded_run(problem, until, **options):
    """`evolve`, and the (time, Function) of each node of its last run, restarts included."""
    runs = {}

    def recording(method):
        def call(bound, instant):
            runs.setdefault(bound, []).append((instant.time, instant.solution.u.copy()))
            return method(bound, instant)

        return call

    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", fv.Notice)
        for kind, name in itertools.product((RunBound, ComparedRunBound), ("restart", "accept")):
            stack.enter_context(mock.patch.object(kind, name, recording(getattr(kind, name))))
        evolution = fv.evolve(problem, until, progress=False, **options)
    compared = [bound for bound in runs if isinstance(bound, ComparedRunBound)]
    return evolution, runs[(compared or list(runs))[-1]]


class _Rule:
    """Points in some cells, with the values and the gradients of a space's basis there."""

    def __init__(self, frame, space, cells, reference, weights):
        corners = frame.local(owned_corners(space.mesh))[cells]
        edges = corners[:, 1:] - corners[:, :1]
        self.y = np.moveaxis(corners[:, :1] + reference @ edges, 2, 0)
        self.weights, self._inverse = weights, np.linalg.inv(edges)
        self._dofs = space.dofmap.list[cells]
        self._table = space.element.basix_element.tabulate(1, reference)[..., 0]

    def __call__(self, values):
        """(1 + d, cell, point) The value and the gradient."""
        found = values[self._dofs] @ self._table.mT
        return np.concatenate([found[:1], np.einsum("kij,jkq->ikq", self._inverse, found[1:])])


def _rules(frame, space, degree):
    """That of the cells, and for the boundary a list of rules with their normals."""
    dim, names = frame.dim, ["interval", "triangle", "tetrahedron"]
    corners = frame.local(owned_corners(space.mesh))
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    points, weights = basix.make_quadrature(basix.CellType[names[dim - 1]], degree)
    inner = _Rule(frame, space, np.arange(len(corners)), points, np.outer(volumes, weights))
    points, weights = basix.make_quadrature(basix.CellType[names[dim - 2]], degree)
    points, outer = np.column_stack([1 - points.sum(axis=1), points]), []
    for side, axis, end in itertools.product(range(dim + 1), range(dim), (0, 1)):
        own = np.delete(np.arange(dim + 1), side)
        cells = np.flatnonzero((np.abs(corners[:, own, axis] - end) < 1e-6).all(axis=1))
        if len(cells):
            areas = volumes[cells] / np.abs(corners[cells, side, axis] - end)
            reference = points @ np.eye(dim + 1)[own, 1:]
            rule = _Rule(frame, space, cells, reference, np.outer(areas, weights))
            outer.append((rule, (2 * end - 1) * np.eye(dim)[axis]))
    return inner, outer


def run_error(frame, truth, nodes, period=1.0, degree=_DEGREE):
    """In the run's norm, where `period` is the unit of time.

    The points in time crowd toward each step's start, where the error may be singular.
    """
    inner, outer = _rules(frame, nodes[0][1].function_space, degree)
    roots, weights = np.polynomial.legendre.leggauss(2 * _TIME_POINTS)
    shares, weights = ((roots + 1) / 2) ** 2, weights * (roots + 1) / 2
    steps, total = 1e-30j * np.eye(frame.dim)[:, :, None, None], 0.0
    for (start, first), (end, second) in itertools.pairwise(nodes):
        for share, weight in zip(shares, weights) if end > start else ():
            t = (start + share * (end - start)) / period
            values = ((1 - share) * first.x.array + share * second.x.array) / frame.head
            own, exact = inner(values), [truth.u(inner.y + step, t) for step in steps]
            slopes = np.imag(exact) * 1e30 - own[1:]
            density = truth.diffusion(inner.y, t) * (slopes**2).sum(axis=0)
            density += truth.gamma(inner.y, t) * (exact[0].real - own[0]) ** 2
            square = np.vdot(inner.weights, density)
            for rule, normal in outer:
                error = truth.u(rule.y, t) - rule(values)[0]
                square += np.vdot(rule.weights, truth.omega(rule.y, t, normal) * error**2)
            total += weight * (end - start) / period * square
    t = nodes[-1][0] / period
    error = truth.u(inner.y, t) - inner(nodes[-1][1].x.array / frame.head)[0]
    total += np.vdot(inner.weights, truth.storage(inner.y, t) * error**2)
    return math.sqrt(COMM.allreduce(total) * frame.rate * frame.head * period)
