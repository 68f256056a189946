"""Every kind of coefficient, turned into a UFL expression."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from fvfenicsx._compat import constant_on
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr, contains
from fvfenicsx.mesh.domain import Domain, quoted
from fvfenicsx.model.raster import Raster, with_rasters
from fvfenicsx.model.schedule import CLOCK, Schedule, timed
from fvfenicsx.parallel import global_any, together

type Coefficient = Any
type Shapes = tuple[tuple[int, ...], ...]

SCALAR: Shapes = ((),)


def resolve(
    name: str,
    value: Coefficient,
    domain: Domain,
    shapes: Shapes = SCALAR,
    u: Expr = None,
    used: np.ndarray | None = None,
) -> Expr:
    """The UFL expression of a coefficient.

    Numbers become `Constant`s and tables become DG0 functions, so that a form is compiled once
    for all of their values.

    Args:
        name: For messages.
        shapes: The shapes that it may have.
        u: What `lambda x, u:` gets as `u`; `None` where it must not depend on the solution.
        used: A mask of the cells on which it counts, if not all.
    """
    comm = domain.grid.comm
    if isinstance(value, Mapping):
        return _by_region(name, value, domain, shapes, u, used)
    if isinstance(value, Schedule):
        return _scheduled(name, value, domain, shapes, u, used)
    if _is_numeric(value):
        with together(comm):
            numbers = _numbers(name, value, shapes)
        return (
            fem.Constant(domain.mesh, numbers)
            if global_any(comm, numbers)
            else ufl.zero(*numbers.shape)
        )
    if callable(value) and not isinstance(value, ufl.core.expr.Expr | Raster):
        with together(comm):
            value = _call(name, value, domain, u)
        if _is_numeric(value) or isinstance(value, Schedule):
            return resolve(name, value, domain, shapes, used=used)
    value = _with_resolved_entries(name, value, domain, used)
    try:
        listed = isinstance(value, list | tuple | np.ndarray)
        expression = ufl.as_tensor(value) if listed else ufl.as_ufl(value)
        if not isinstance(expression, ufl.core.expr.Expr) or contains(
            expression, ufl.classes.ComplexValue
        ):
            raise TypeError
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is {value!r:.80}; it must be a real number, a sequence of the right shape, "
            "a dict by region, a Raster, a UFL expression, a Function such as a solution's "
            "`.u`, or a function of x"
        ) from error
    _check_shape(name, expression.ufl_shape, shapes)
    return _adopt(name, with_rasters(name, expression, domain.grid, used), domain)


def _scheduled(
    name: str, schedule: Schedule, domain: Domain, shapes: Shapes, u: Expr, used: np.ndarray | None
) -> Expr:
    labels = [f"{name} from t = {time:g}" for time in schedule.times]
    if all(map(_is_numeric, schedule.values)):
        rows = _rows(labels, schedule.values, domain, shapes)
        return timed(domain.mesh, Schedule(dict(zip(schedule.times, rows))))
    which = timed(domain.mesh, Schedule({time: k for k, time in enumerate(schedule.times)}))
    parts = [
        resolve(label, v, domain, shapes, u, used) for label, v in zip(labels, schedule.values)
    ]
    return _chosen(which, parts, domain.grid.dim)


def _with_resolved_entries(name: str, value: Any, domain: Domain, used: np.ndarray | None) -> Any:
    if isinstance(value, list | tuple):
        return [_with_resolved_entries(name, entry, domain, used) for entry in value]
    if isinstance(value, Raster):
        return value(ufl.SpatialCoordinate(domain.mesh))
    return resolve(name, value, domain, used=used) if isinstance(value, Schedule) else value


def _rows(labels: list[str], values: Iterable[Any], domain: Domain, shapes: Shapes) -> np.ndarray:
    """Numeric values in one shape."""
    with together(domain.grid.comm):
        rows = [_numbers(label, value, shapes) for label, value in zip(labels, values)]
    if len({row.shape for row in rows}) > 1:
        rows = [row if row.shape else row * np.eye(domain.grid.dim) for row in rows]
    return np.array(rows)


def _chosen(which: Expr, parts: list[Expr], dim: int) -> Expr:
    """The part with the number `which`."""
    if len({part.ufl_shape for part in parts}) > 1:
        parts = [as_tensor(part, dim) for part in parts]
    result = parts[0]
    for number, part in enumerate(parts[1:], 1):
        result = ufl.conditional(ufl.gt(which, number - 0.5), part, result)
    return result


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiu")


def _numbers(name: str, value: Any, shapes: Shapes) -> np.ndarray:
    try:
        numbers = np.array(value, dtype=float)
    except ValueError as error:
        raise InputError(f"{name} has no shape: its rows differ in length") from error
    _check_shape(name, numbers.shape, shapes)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} is {value}; it must be finite, not NaN or infinite")
    return numbers


def _check_shape(name: str, shape: tuple[int, ...], shapes: Shapes) -> None:
    if shape not in shapes:
        wanted = " or ".join(f"of shape {s}" if s else "a scalar" for s in shapes)
        raise InputError(f"{name} has shape {shape}; on this mesh it must be {wanted}")


def _call(name: str, function: Callable[..., Any], domain: Domain, u: Expr) -> Any:
    try:
        needed = [
            p for p in inspect.signature(function).parameters.values() if p.default is p.empty
        ]
        positional = [p.name for p in needed if p.kind < p.VAR_POSITIONAL]
    except ValueError:
        needed, positional = [], ["x"]
    if len(positional) == 2 and u is None:
        raise InputError(
            f"{name} cannot depend on the solution; write it as `lambda x:`, or in time as "
            "`lambda x, *, t:`"
        )
    if positional[1:] == ["t"]:
        u.called_t_in = name  # a run in time refuses that, as it would be mistaken for the time
    x, keywords = ufl.SpatialCoordinate(domain.mesh), {}
    if any(p.name == "t" and p.kind is p.KEYWORD_ONLY for p in needed):
        keywords["t"] = timed(domain.mesh, CLOCK)
    try:
        return function(x, u, **keywords) if len(positional) == 2 else function(x, **keywords)
    except Exception as error:
        raise InputError(
            f"{name} failed on the UFL coordinate x, which has {domain.grid.dim} components "
            f"({type(error).__name__}: {error}); use ufl.sin, ufl.exp and ufl.conditional in it, "
            "not NumPy functions, math or `if`"
        ) from error


def _adopt(name: str, expression: Expr, domain: Domain) -> Expr:
    """Check that an expression lives on this mesh. A `Constant` may come from any."""
    if extract_arguments(expression) or expression.ufl_free_indices:
        raise InputError(f"{name} holds a test function, a trial function or a free index")
    mesh = domain.mesh.ufl_domain()
    foreign = [c for c in extract_constants(expression) if extract_domains(c)[0] != mesh]
    if foreign:
        expression = ufl.replace(expression, {c: constant_on(domain.mesh, c) for c in foreign})
    if any(other != mesh for other in extract_domains(expression)):
        kind = "a Function" if extract_coefficients(expression) else "a UFL expression"
        raise InputError(
            f"{name} is {kind} on another mesh; define it on the problem's own mesh, or "
            "interpolate it there. A solution's mesh is that of `solution.problem.domain`"
        )
    return expression


def _by_region(
    name: str,
    table: Mapping[Any, Coefficient],
    domain: Domain,
    shapes: Shapes,
    u: Expr,
    used: np.ndarray | None,
) -> Expr:
    grid = domain.grid
    keys, index = list(table), np.full(grid.count, -1)
    if not keys:
        raise InputError(f"{name} is an empty dict; it needs a value for each region")
    for number, key in enumerate(keys):
        try:
            inside = domain.region(key)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        for earlier in range(number if global_any(grid.comm, inside & (index >= 0)) else 0):
            same = _is_numeric(table[key]) and np.array_equal(table[key], table[keys[earlier]])
            if not same and global_any(grid.comm, inside & (index == earlier)):
                raise InputError(
                    f"{name} has two values on the cells that {quoted(keys[earlier])} and "
                    f"{quoted(key)} share"
                )
        index[inside] = number
    used = np.ones(grid.count, bool) if used is None else used
    if global_any(grid.comm, lacking := used & (index < 0)):
        tags = grid.comm.allreduce(set(domain.cell_values[lacking].tolist()), set.union)
        known = [domain.label(t, grid.dim) for t in domain.present(grid.dim) if t in tags]
        missing = f"region {', '.join(known)}" if known else "the cells that are in no region"
        raise InputError(
            f"{name} has no value for {missing}; it has {', '.join(map(quoted, keys))}"
        )

    index = np.maximum(index, 0)
    labels = [f"{name} in region {quoted(key)}" for key in keys]
    if all(map(_is_numeric, table.values())):
        return grid.cell_function(_rows(labels, table.values(), domain, shapes)[index], name)
    parts = [
        resolve(labels[k], v, domain, shapes, u, used & (index == k))
        for k, v in enumerate(table.values())
    ]
    return _chosen(grid.cell_function(index.astype(float), "region"), parts, grid.dim)


def as_tensor(diffusion: Expr, dim: int) -> Expr:
    """A scalar as a multiple of the identity; a tensor as it is."""
    return diffusion if diffusion.ufl_shape else diffusion * ufl.Identity(dim)
