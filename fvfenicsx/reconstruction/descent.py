"""A few conjugate gradient steps toward the basis field that is closest to a given one."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_sum
from fvfenicsx.reconstruction.bases import APPLY, DIAGONAL, LOAD, Basis

# Steps end when one gains less than this share of a squared norm. Half as much would cost a few
# more sweeps, for 0.1% of the bound.
_LEAST_GAIN = 0.004
# In cells that are wider than high by more than this, the gains pause for dozens of steps and then
# resume. There the steps go on until the residual, times that ratio squared, is below a multiple
# of the squared norm. A smaller one or more steps would sharpen little, and cost as many sweeps.
_THIN, _THIN_REST, _THIN_STEPS = 8, 10, 300


@dataclass(frozen=True)
class Descent:
    """Where the steps ended.

    Attributes:
        vector: The coefficients x.
        work: `(W field, B x)`.
        energy: `(W B x, B x)`, plus the shift's term.
        stalled: Whether the last step gained next to nothing.
    """

    vector: np.ndarray
    work: float
    energy: float
    stalled: bool


def thinness(grid: Grid) -> float:
    """The typical ratio of a cell's greatest height to its least, or 1 if that is moderate."""
    squares = np.einsum("kad,kad->ak", grid.gradients, grid.gradients)
    logs = np.log(functools.reduce(np.maximum, squares) / functools.reduce(np.minimum, squares))
    ratio = float(np.exp(global_sum(grid.comm, logs) / (2 * grid.total)))
    return ratio if ratio > _THIN else 1.0


def descend(
    basis: Basis,
    field: np.ndarray,
    *,
    steps: int,
    thin: float = 1.0,
    size: float | None = None,
    shift: np.ndarray | None = None,
    coarse: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Descent:
    """Minimize `||field - B x||_W^2 + shift . x^2`, until a step gains less than 0.2% of a norm.

    Args:
        thin: The mesh's `thinness`, to go on for as long as thin cells need.
        size: The square of a bound that the gains lower. Without it, they are measured against
            their own sum, which is the square of a lower bound.
        coarse: Solves with the block of the constant fields, in place of its diagonal.
    """
    x = np.zeros(len(basis.free))
    scaling = basis.sweep(DIAGONAL, x)
    if shift is not None:
        scaling += shift
    scaling *= basis.free & (scaling > 0)
    np.reciprocal(scaling, out=scaling, where=scaling > 0)
    residual, search = basis.sweep(LOAD, x, field), np.zeros(len(x))
    load = residual.copy() if size is None else None
    z, previous, gained, stalled = scaling * residual, np.inf, 0.0, False
    for _ in range(steps if thin == 1 else _THIN_STEPS):
        if coarse:
            basis.split(z)[0][:, 0] = coarse(basis.split(residual)[0][:, 0])
        current = basis.dot(residual, z)
        _turn(search, z, current / previous)
        image = basis.sweep(APPLY, search, out=z)  # fresh memory costs as much as the sweep
        if shift is not None:
            image += shift * search
        curvature = basis.dot(search, image)
        # The bases are redundant; a direction without energy is round-off in their null space.
        if stalled := not (current > 0 and curvature > 1e-10 * current):
            break
        _advance(x, residual, z, search, scaling, current / curvature)
        previous, gain = current, current * (current / curvature)
        gained += gain
        reference = gained if size is None else max(size - gained, 1e-9 * size)
        settled = thin == 1 or current * thin**2 <= _THIN_REST * reference
        if stalled := settled and gain <= _LEAST_GAIN * reference:
            break
    if load is None:  # the gains only steer further steps, so they need not be exact
        return Descent(x, gained, gained, stalled)
    work = basis.dot(load, x)
    return Descent(x, work, work - basis.dot(residual, x), stalled)


@kernel
def _turn(search: np.ndarray, z: np.ndarray, factor: float) -> None:
    for i in range(len(z)):
        search[i] = z[i] + factor * search[i]


@kernel
def _advance(
    x: np.ndarray,
    residual: np.ndarray,
    z: np.ndarray,
    search: np.ndarray,
    scaling: np.ndarray,
    length: float,
) -> None:
    """One step on flat vectors, in a single pass; `z` comes in as the image of `search`."""
    for i in range(len(x)):
        x[i] += length * search[i]
        residual[i] -= length * z[i]
        z[i] = scaling[i] * residual[i]
