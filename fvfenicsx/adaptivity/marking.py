"""Which cells to refine, and how often. No choice here depends on the number of ranks."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fvfenicsx._mpi import lasting
from fvfenicsx.errors import InputError, check_positive, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.parallel import global_any, global_max, global_norm, global_sum

# Indicators that are equal by symmetry differ by round-off; they are marked together.
_TIE = 1 - 1e-7
_SEARCH_STEPS = 48  # halvings that find a threshold to about the precision of a double


@dataclass(frozen=True)
class Errors:
    """What a marking is told.

    Attributes:
        sizes: For each owned cell; their squares sum to the error's square.
        target: What the root of that sum should become, if a tolerance is known.
        growth: The most by which the number of cells should be multiplied.
        degree: The scheme's. Where the solution is smooth, the error falls like h to this power.
        aim: What the next level alone should reach, if `adapt` has planned that.
        least_growth: The multiple of the cells below which a level is not worth its cost.
    """

    comm: MPI.Comm
    dim: int
    sizes: np.ndarray
    target: float | None = None
    growth: float = np.inf
    degree: int = field(default=1, kw_only=True)
    aim: float | None = field(default=None, kw_only=True)
    least_growth: float = field(default=1, kw_only=True)


@runtime_checkable
class Marking(Protocol):
    """A marking strategy."""

    def bisections(self, errors: Errors) -> np.ndarray:
        """How often to halve each owned cell; `errors.dim` times halves all of its edges."""


def _check_fraction(fraction: float) -> None:
    if not (isinstance(fraction, Real) and 0 < float(fraction) <= 1):
        raise InputError(f"fraction is {fraction!r}; it must be above 0 and at most 1")


def _above(errors: Errors, threshold: float) -> np.ndarray:
    return errors.dim * ((errors.sizes >= _TIE * threshold) & (errors.sizes > 0))


@dataclass(frozen=True)
class Bulk:
    """Dorfler's marking: the fewest cells that hold a `fraction` of the squared error."""

    fraction: float = 0.5

    def __post_init__(self) -> None:
        _check_fraction(self.fraction)

    def bisections(self, errors: Errors) -> np.ndarray:
        ordered = np.sort(errors.sizes)
        above = np.append(np.cumsum(ordered[::-1] ** 2)[::-1], 0)
        wanted = self.fraction * global_sum(errors.comm, above[0]) * (1 - 1e-12)
        low, high = 0.0, 2 * global_max(errors.comm, ordered)
        for _ in range(_SEARCH_STEPS):
            middle = (low + high) / 2
            enough = global_sum(errors.comm, above[np.searchsorted(ordered, middle)]) >= wanted
            low, high = (middle, high) if enough else (low, middle)
        return _above(errors, low)


@dataclass(frozen=True)
class Maximum:
    """The cells whose indicator is at least a `fraction` of the largest."""

    fraction: float = 0.5

    def __post_init__(self) -> None:
        _check_fraction(self.fraction)

    def bisections(self, errors: Errors) -> np.ndarray:
        return _above(errors, self.fraction * global_max(errors.comm, errors.sizes))


@dataclass(frozen=True)
class Equidistribution:
    """The cells whose indicator is at least `tol / sqrt(cells)`.

    From section 4 of Carstensen, Lazarov and Tomov (2005).
    """

    def bisections(self, errors: Errors) -> np.ndarray:
        if errors.target is None:
            raise InputError("Equidistribution needs a tolerance: pass tol=")
        count = global_sum(errors.comm, len(errors.sizes))
        return _above(errors, errors.target / np.sqrt(count))


def read_errors(estimate: Estimate | fem.Function, tol: float | None) -> Errors:
    """The sizes of an estimate's indicators, and the target that goes with a tolerance."""
    if isinstance(estimate, Estimate):
        indicators = estimate.indicators if estimate.sizes is None else estimate.sizes
    else:
        indicators = estimate
    check_type("indicators", indicators, fem.Function, "a DG0 Function")
    mesh, dofs = indicators.function_space.mesh, indicators.function_space.dofmap.list
    if dofs.shape[1] != 1 or indicators.ufl_shape:
        raise InputError("the indicators must be a scalar DG0 Function, one value for each cell")
    comm = lasting(mesh.comm)
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    sizes = np.abs(indicators.x.array[dofs[:count, 0]])
    if global_any(comm, ~np.isfinite(sizes)):
        raise InputError("the indicators are NaN or infinite")
    if isinstance(estimate, Estimate) and tol is not None and estimate.error > 0:
        tol = global_norm(comm, sizes) * (tol / estimate.error) ** (1 / estimate.order)
    return Errors(comm, mesh.topology.dim, sizes, tol)


def check_marking(marking: Marking) -> None:
    check_type("marking", marking, Marking, "a marking such as Bulk(0.5)")


_BULK = Bulk()


def mark(
    estimate: Estimate | fem.Function, marking: Marking = _BULK, *, tol: float | None = None
) -> np.ndarray:
    """This rank's cells to refine, for `refine`.

    Args:
        estimate: An `Estimate`, or DG0 indicators.
        tol: The tolerance, for a marking that aims at one.
    """
    check_marking(marking)
    if tol is not None and tol != 0:
        check_positive("tol", tol)
    return np.flatnonzero(marking.bisections(read_errors(estimate, tol))).astype(np.int32)
