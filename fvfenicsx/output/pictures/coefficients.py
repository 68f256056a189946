"""The data of a model as its user gave it, reduced to one number at each point."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fvfenicsx.errors import InputError, check_choice
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.domain import UNTAGGED, Domain
from fvfenicsx.model.axis import circumference
from fvfenicsx.model.coefficients import resolve
from fvfenicsx.model.equation import COEFFICIENTS, Equation

NAMES = (*COEFFICIENTS, "storage", "initial", "body_force")


def regions(domain: Domain) -> tuple[np.ndarray, tuple[str, ...]]:
    """The number of each cell's region, and their names. Untagged cells come first."""
    dim = domain.grid.dim
    tags = [UNTAGGED, *domain.present(dim)]

    def name(tag: int) -> str:
        """That of the smallest group that holds it."""
        names = sorted(domain.names_of(tag, dim), key=lambda name: len(domain.tags_of(name, dim)))
        return names[0] if names else f"region {tag}"

    return np.searchsorted(tags, domain.cell_values), ("no region", *map(name, tags[1:]))


def expression_of(field: Any, domain: Domain, equation: Equation | None, u: Expr) -> Expr:
    """A coefficient by its name in the equation, or in any form that a `Problem` takes."""
    if not isinstance(field, str):
        dim = domain.grid.dim
        return resolve("field", field, domain, ((), (dim,), (dim, dim)), u)
    check_choice("field", field, ("regions", *NAMES))
    if equation is None:
        raise InputError(f"a Domain has no {field}; give a Problem, or the coefficient as field")
    data = getattr(equation, field)
    if data is None:
        raise InputError(f"the problem has no {field}")
    if field == "source" and equation.accumulation is not None:
        data = data + equation.accumulation
    if field in ("reaction", "source"):
        for leak in equation.leaks:
            data = data - (leak.transfer if field == "reaction" else leak.supply)
    if field == "diffusion" and equation.inviscid:
        return ufl.zero()
    if equation.axisymmetric and field not in ("initial", "body_force"):
        data = data / circumference(domain.grid)
    if equation.unknown in extract_coefficients(data):
        if u is None:
            raise InputError(f"{field} depends on the solution; give that in place of the problem")
        return ufl.replace(data, {equation.unknown: u})
    return data


def reduction(
    shape: tuple[int, ...], component: str | None, name: str
) -> tuple[Callable[[np.ndarray], np.ndarray], str]:
    """What turns (n, *shape) values into (n,), and its label.

    By default that is a vector's length, or the geometric mean of a tensor's principal values.
    """
    if component is not None:
        if not shape:
            raise InputError(f"component is {component!r}, but {name} is a scalar")
        entries = {"".join("xyz"[k] for k in index): index for index in np.ndindex(shape)}
        check_choice("component", component, list(entries))
        return lambda values: values[:, *entries[component]], f"{name}, {component}"
    if len(shape) == 2:
        label = f"{name}, geometric mean"
        return lambda values: np.abs(np.linalg.det(values)) ** (1 / shape[0]), label
    if shape:
        return lambda values: np.linalg.norm(values, axis=1), f"|{name}|"
    return lambda values: values, name
