"""The operator's coefficients on each cell, and the constants that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.expressions.sampling import Sampler, average
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import invert, refuse_diffusion, tensors
from fvfenicsx.reconstruction.projection import (
    cell_rules,
)


@dataclass(frozen=True)
class Material:
    """The operator's coefficients on each cell.

    Attributes:
        diffusion, inverse: (cell, d, d) The mean tensor M and its inverse.
        softest, stiffest: `softest * M <= A <= stiffest * M` on the cell.
        size: The cell's diameter in the metric of `inverse`.
        least_decay, most_decay: The range of `c + div(b) / 2`.
        speed: The largest `sqrt(b . b / A)`.
        stretch: The largest `|div(b)| / 2`.
    """

    diffusion: np.ndarray
    inverse: np.ndarray
    softest: np.ndarray
    stiffest: np.ndarray
    size: np.ndarray
    least_decay: np.ndarray
    most_decay: np.ndarray
    speed: np.ndarray
    stretch: np.ndarray

    @cached_property
    def damping(self) -> np.ndarray:
        """`||v|| <= damping * |||v|||`, by the reaction alone."""
        with np.errstate(divide="ignore"):
            return 1 / np.sqrt(np.maximum(self.least_decay, 0) + 0.0)

    @cached_property
    def poincare(self) -> np.ndarray:
        """`||v - mean|| <= poincare * ||A^(1/2) grad v||`, by Payne and Weinberger (1960)."""
        return self.size / (np.pi * np.sqrt(self.softest))


def sample_material(equation: Equation) -> Material:
    """The coefficients of a linear equation."""
    grid = equation.domain.grid
    fields = {"A": equation.diffusion, "decay": equation.decay}
    if equation.convective:
        fields |= {"b": equation.velocity, "div": equation.divergence}
    rules = cell_rules(grid, list(fields.values()))
    diffusion, inverse = np.empty((2, grid.count, grid.dim, grid.dim))
    softest, stiffest = np.ones((2, grid.count))
    least, most, speed, stretch = np.zeros((4, grid.count))
    for cells, values in Sampler(grid, fields, rules.points).chunks():
        sampled = tensors(values["A"], grid.dim)
        diffusion[cells] = average(rules.split(sampled)[0][0], rules.fine.weights)
        inverse[cells] = invert(diffusion[cells])
        if sampled.shape[1] > 1:
            change = sampled - diffusion[cells, None]
            change[np.abs(change) <= 1e-13 * np.abs(sampled)] = 0
            stiffest[cells] += _spectral_bound(inverse[cells, None], change, values["A"].ndim == 2)
            softest[cells] /= 1 + _spectral_bound(invert(sampled), change, values["A"].ndim == 2)
        decay = values["decay"]
        if equation.convective:
            b, half = values["b"], np.abs(values["div"]) / 2
            speed[cells] = np.sqrt(
                (b @ inverse[cells] * b).sum(axis=2).max(axis=1) / softest[cells]
            )
            # A divergence that is zero on paper is a sum of terms of the size |b| / h.
            noise = 1e-11 * np.abs(b).max(axis=(1, 2)) / grid.diameters[cells]
            noise = noise[:, None] + 1e-12 * half
            decay = np.where(np.abs(decay) <= noise, 0, decay)
            stretch[cells] = np.where(half <= noise, 0, half).max(axis=1)
        least[cells], most[cells] = decay.min(axis=1), decay.max(axis=1)
    refuse_diffusion(grid, np.isnan(inverse[:, 0, 0] + softest), ~np.isfinite(diffusion[:, 0, 0]))
    size = _sizes(grid.x, grid.cells, inverse, grid.axes)
    return Material(diffusion, inverse, softest, stiffest, size, least, most, speed, stretch)


def _spectral_bound(inverse: np.ndarray, change: np.ndarray, scalar: bool) -> np.ndarray:
    """The most, over the points, that an eigenvalue of `inverse @ change` can be in size."""
    if scalar:
        return np.abs(inverse[:, :, 0, 0] * change[:, :, 0, 0]).max(axis=1)
    product = inverse @ change
    return np.sqrt(np.abs(np.einsum("kqij,kqji->kq", product, product)).max(axis=1))


@kernel
def _sizes(
    x: np.ndarray, cells: np.ndarray, metric: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    """The longest edge of each cell in its (n, d, d) metric."""
    d = len(axes)
    result = np.empty(len(cells))
    for k in range(len(cells)):
        longest = 0.0
        for a in range(d):
            for b in range(a + 1, d + 1):
                p, q, total = cells[k, a], cells[k, b], 0.0
                for i in range(d):
                    for j in range(d):
                        total += (x[p, i] - x[q, i]) * metric[k, i, j] * (x[p, j] - x[q, j])
                longest = max(longest, total)
        result[k] = np.sqrt(longest)
    return result
