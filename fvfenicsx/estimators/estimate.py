"""What an estimator is, and what it returns."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_norm
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """How large the error is, and where.

    Attributes:
        total: The estimate. If `guaranteed`, the error is at most this; for a goal, the error of
            the middle of `interval`.
        indicators: A DG0 `Function`. For a norm, its squares sum to the square of `total`. For a
            goal it has signs, and sums to `correction`.
        parts: The size of each term; for a goal, its signed amount.
        guaranteed: Whether `total` is proven; if not, `reason` says why.
        lower: A guaranteed lower bound on the error, or `None`.
        value: For a goal, the solution's own value of it.
        correction: For a goal, the estimate of the exact value less `value`.
        interval: For a goal, guaranteed to hold the exact value; or `None`.
        local_parts: For a goal, `parts` as DG0 functions.
        sizes: A DG0 `Function` to refine by, if not `indicators`.
        on_dual_cells: For diffusion `OnDualCells`, a P1 `Function` with each dual cell's indicator.
        resolved: An estimator may set this to False, and `adapt` then goes on whatever `total` is.
        singular: Whether the exact solution has infinite energy, so that no mesh is fine enough.
        order: The power of the cell size with which `total` falls for a smooth solution.
        noise: The round-off in `total`; by default that of the energy norm.
        reference: What a relative tolerance refers to; the solution's `variation()` by default.
    """

    total: float
    indicators: fem.Function
    parts: dict[str, float] = field(default_factory=dict)
    guaranteed: bool = False
    reason: str | None = "the estimator proves nothing"
    lower: float | None = None
    value: float | None = field(default=None, kw_only=True)
    correction: float | None = field(default=None, kw_only=True)
    interval: tuple[float, float] | None = field(default=None, kw_only=True)
    local_parts: dict[str, fem.Function] = field(default_factory=dict, kw_only=True)
    sizes: fem.Function | None = field(default=None, kw_only=True)
    on_dual_cells: fem.Function | None = field(default=None, kw_only=True)
    resolved: bool = field(default=True, kw_only=True)
    singular: bool = field(default=False, kw_only=True)
    order: float = field(default=1, kw_only=True)
    noise: float | None = field(default=None, kw_only=True)
    reference: float | None = field(default=None, kw_only=True)

    @property
    def error(self) -> float:
        """What `adapt` holds against the tolerance: `total`, or how far `value` may be off.

        With an `interval`, that is the distance from `value` to its farther end.
        """
        if self.interval is None or self.value is None:
            return self.total
        return max(self.value - self.interval[0], self.interval[1] - self.value)

    def __repr__(self) -> str:
        if self.value is not None:
            goal = f"Estimate: value {self.value:.7g}, correction {self.correction:+.3g}"
            if self.interval is None:
                return f"{goal}, no guaranteed interval: {self.reason}"
            return f"{goal}, guaranteed in [{self.interval[0]:.7g}, {self.interval[1]:.7g}]"
        if not self.guaranteed:
            return f"Estimate: error about {self.total:.4g}, not guaranteed: {self.reason}"
        lower = "" if self.lower is None else f"{self.lower:.4g} <= "
        return f"Estimate: {lower}error <= {self.total:.4g}, guaranteed"


@runtime_checkable
class Estimator(Protocol):
    """An error estimator."""

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error of a solution. Every rank must return the same numbers."""


def summarize(
    grid: Grid,
    indicators: np.ndarray,
    parts: dict[str, np.ndarray],
    reasons: list[str],
    **others: object,
) -> Estimate:
    """The estimate of a norm, from values for each cell; guaranteed unless there are `reasons`."""
    if not np.isfinite(total := global_norm(grid.comm, indicators)):
        reasons, others["lower"] = [*reasons, "the estimate overflows"], None
    return Estimate(
        total,
        grid.cell_function(indicators, "indicators"),
        {name: global_norm(grid.comm, part) for name, part in parts.items()},
        not reasons,
        "; ".join(reasons) or None,
        **others,  # type: ignore[arg-type]
    )
