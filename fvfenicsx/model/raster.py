"""A coefficient from an array of pixels."""

import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.rasters import Overlay, pixel_function
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import name_cells, point_text
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.pixels import Pixels

_SLIVER = 1e-10  # a pixel that holds no more than this share of a cell only touches it
_FIRST_PARTS = 100_000  # room for the parts of the cells beside a gap; it grows if they need more


class Raster:
    """A scalar coefficient that is constant on each pixel, whether or not the mesh follows them.

    Arithmetic and NumPy's functions give new rasters. Inside `lambda x:`, `raster(x)` is its UFL
    expression.

    Args:
        values: Indexed `[y, x]` or `[z, y, x]`, from the lower corner: flip an image that has
            north in its first row. NaN or a mask means no data. Two axes hold for all z.
        lower, upper: The outer corners of the whole array, as `(x, y)` or `(x, y, z)`.
    """

    def __init__(self, values: ArrayLike, lower: Sequence[float], upper: Sequence[float]) -> None:
        try:
            if np.iscomplexobj(values):
                raise TypeError("they are complex")
            self.values = np.ma.filled(np.ma.array(values, float, copy=True), np.nan)
            self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a Raster needs real numbers as values and corners: {error}"
            ) from None
        self.values.flags.writeable = False
        shape = self.values.shape
        if len(shape) not in (2, 3) or not self.values.size:
            raise InputError(
                f"a Raster has values of shape {shape}; they must be indexed [y, x] or [z, y, x]"
            )
        corners = f"lower={lower} and upper={upper}"
        if not self.lower.shape == self.upper.shape == (len(shape),):
            raise InputError(
                f"a Raster of shape {shape} has {corners}; each needs {len(shape)} coordinates"
            )
        if not (np.isfinite([self.lower, self.upper]).all() and (self.lower < self.upper).all()):
            raise InputError(
                f"a Raster has {corners}; they must be finite, with lower below upper on each "
                "axis. For an image with north in its first row, give values[::-1]"
            )

    def __repr__(self) -> str:
        counts = " x ".join(map(str, self.values.shape[::-1]))
        return f"Raster({counts} from {point_text(self.lower)} to {point_text(self.upper)})"

    def __call__(self, x: Expr) -> Expr:
        if not isinstance(x, ufl.SpatialCoordinate):
            raise InputError("a Raster can be called only on the UFL coordinate x itself")
        return _StandIn(x, self)

    def _with(self, operation: Callable[..., Any], *operands: Any) -> Any:
        for other in operands:
            if isinstance(other, ufl.core.expr.Expr) and extract_domains(other):
                return operation(*(_StandIn(other, o) if o is self else o for o in operands))
        if not all(isinstance(other, Raster | Real) for other in operands):
            return NotImplemented
        for other in operands:
            if isinstance(other, Raster) and other._lattice != self._lattice:
                raise InputError(
                    f"{self} and {other} have different pixels; combine them in a function, such "
                    "as `lambda x: first(x) * second(x)`"
                )
        with np.errstate(all="ignore"):
            values = operation(*(o.values if isinstance(o, Raster) else o for o in operands))
        gaps = np.any([np.isnan(o.values) for o in operands if isinstance(o, Raster)], axis=0)
        return Raster(np.where(gaps, np.nan, values), self.lower.tolist(), self.upper.tolist())

    @property
    def _lattice(self) -> tuple[float, ...]:
        return (*self.values.shape, *self.lower, *self.upper)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = method == "__call__" and not options and ufunc.nout == 1
        return self._with(ufunc, *inputs) if plain else NotImplemented

    def __add__(self, other: Any) -> Any:
        return self._with(operator.add, self, other)

    def __sub__(self, other: Any) -> Any:
        return self._with(operator.sub, self, other)

    def __mul__(self, other: Any) -> Any:
        return self._with(operator.mul, self, other)

    def __truediv__(self, other: Any) -> Any:
        return self._with(operator.truediv, self, other)

    def __pow__(self, other: Any) -> Any:
        return self._with(operator.pow, self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._with(operator.sub, other, self)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with(operator.truediv, other, self)

    def __rpow__(self, other: Any) -> Any:
        return self._with(operator.pow, other, self)

    def __neg__(self) -> Any:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__


class _StandIn(ufl.Constant):
    """A raster in an expression, until that is given to a problem."""

    def __init__(self, beside: Expr, raster: Raster) -> None:
        super().__init__(extract_domains(beside)[0])
        self.raster = raster


def with_rasters(name: str, expression: Expr, grid: Grid, used: np.ndarray | None) -> Expr:
    """The expression with a function for each raster in it. This is collective.

    Args:
        used: A mask of the cells on which it counts, if not all.
    """
    found = [c for c in extract_constants(expression) if isinstance(c, _StandIn)]
    if not found:
        return expression
    used = np.ones(grid.count, bool) if used is None else used
    rasters = dict.fromkeys(c.raster for c in sorted(found, key=lambda c: c.count()))
    functions = {raster: _function(name, raster, grid, used) for raster in rasters}
    return ufl.replace(expression, {c: functions[c.raster] for c in found})


def _function(name: str, raster: Raster, grid: Grid, used: np.ndarray) -> fem.Function:
    if raster.values.ndim > grid.dim:
        raise InputError(f"{name} is a {raster}, with three axes, but the mesh is in 2D")
    values = np.array(np.atleast_3d(raster.values.T), order="C")
    gaps = ~np.isfinite(values)
    missing = Pixels(1.0 * gaps, raster.lower, raster.upper)
    beyond = missing.outside(missing.positions(grid.x))[grid.cells].any(axis=1)
    if where := name_cells(grid, beyond & used):
        low, high = map(point_text, grid.bounds)
        raise InputError(
            f"{name} is a {raster}, which does not cover {where}; the mesh reaches from {low} to "
            f"{high}"
        )
    if gaps.any():
        _refuse_gaps(name, grid, Overlay(grid, missing, used))
        _fill(values, gaps)
    return pixel_function(grid, Pixels(values, raster.lower, raster.upper), used, name)


def _refuse_gaps(name: str, grid: Grid, missing: Overlay) -> None:
    """Name a point inside the domain at which the overlay is 1, if there is one."""
    cells = np.flatnonzero(missing.used)
    points = np.broadcast_to(simplex.centre(grid.dim), (len(cells), 1, grid.dim + 1))
    if not missing.at(cells, points).any():
        cells, limit = np.flatnonzero(missing.varies), _FIRST_PARTS
        simplices = missing.corners[cells], missing.boxes[cells]
        while (parts := missing.pixels.clipped(*simplices, limit)) is None:
            limit *= 4
        real = parts[2] > _SLIVER
        cells, points = cells[parts[0][real]], parts[1][real].mean(axis=1, keepdims=True)
    bad = np.flatnonzero(missing.at(cells, points)[:, 0])
    x = (points[bad] @ grid.x[grid.cells[cells[bad]]])[:, 0]
    if found := grid.comm.allreduce(x[np.lexsort(x.T[::-1])[:1]].tolist()):
        pixels, place = missing.pixels, np.array(min(found))
        index = pixels.positions(place)[: len(pixels.lower)].astype(int)[::-1].tolist()
        raise InputError(
            f"{name} is a Raster with no data (NaN, infinite or masked) inside the domain, at "
            f"{point_text(place)} in values{index}; fill it, or leave that place out of the mesh"
        )


def _fill(values: np.ndarray, gaps: np.ndarray) -> None:
    """Give the gaps values from nearby, in place: they may lie in a cell's box, or touch a cell."""
    values[gaps] = np.nan
    for axis in range(3):
        lines = np.moveaxis(values, axis, 0)
        for target, source in (lines[1:], lines[:-1]), (lines[:-1], lines[1:]):
            np.copyto(target, source.copy(), where=np.isnan(target))
    values[np.isnan(values)] = 0 if gaps.all() else values[~gaps][0]
