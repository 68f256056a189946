"""What a run's relative tolerance refers to. A datum does not change it."""

import math

import numpy as np

from fvfenicsx.estimators.runs.nodes import Node
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.model.values import round_off
from fvfenicsx.parallel import global_max, global_norm, global_sum


class Reference:
    """The run's norm of u less the best constants, or else the range of its mean in time.

    Attributes:
        value: So far.
    """

    def __init__(self) -> None:
        self.value, self._integral, self._last = 0.0, 0.0, 0.0
        self._lowest, self._highest = math.inf, -math.inf

    def add(self, node: Node, length: float) -> None:
        """The next node, after a step of this length."""
        weights, grid, degree = node.weights, node.weights.grid, degree_of(node.u)
        values, masses = grid.read(node.u), weights.most_storage * grid.volumes
        sizes = weights.sizes(values - weights.level(values, degree, weights.anchors), degree)
        variation = global_norm(grid.comm, weights.energy(sizes))
        self._integral += length * (variation**2 + variation * self._last + self._last**2) / 3
        mean, self._last = weights.level(values, degree, masses), variation
        self._lowest, self._highest = min(self._lowest, mean), max(self._highest, mean)
        norms = weights.stored(weights.polynomial(values - mean, degree).norms())
        self.value = max(
            math.hypot(math.sqrt(self._integral), global_norm(grid.comm, norms)),
            math.sqrt(global_sum(grid.comm, masses)) * (self._highest - self._lowest) / 2,
        )


def noise_of(node: Node, steps: int) -> float:
    """The error in the run's norm that storing u in double precision may cause."""
    weights, grid = node.weights, node.weights.grid
    digit = np.finfo(float).eps * global_max(grid.comm, np.abs(node.u.x.array))
    mass = global_sum(grid.comm, weights.most_storage * grid.volumes)
    energy = round_off(grid, node.u, weights.material.diffusion)
    return float(energy * math.sqrt(node.time) + digit * math.sqrt(mass) * (steps + 1))
