"""A computed flow as the velocity of a transport problem."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_max


@runtime_checkable
class Flow(Protocol):
    """What a `Solution` offers as a velocity."""

    problem: Any

    def linear_flux(self) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Velocity:
    """A flow's fluxes as a linear field in H(div), and its wells as that field sees them.

    Attributes:
        field: The velocity, as a discontinuous P1 function.
        mean, divergence: Its mean and its divergence on each cell of the flow's mesh.
        densities: For each of the flow's `wells`, its rate per volume on those cells.
    """

    field: fem.Function
    mean: fem.Function
    divergence: fem.Function
    wells: tuple[Well, ...]
    densities: tuple[fem.Function, ...]


def velocity_of(flow: Flow, domain: Domain) -> Velocity:
    """The velocity on the flow's own domain, or on one that was refined from it."""
    equation = flow.problem.equation
    old, grid = equation.domain.grid, domain.grid
    if old.mesh is not grid.mesh and equation.domain.identity not in domain.ancestors:
        raise InputError(
            "velocity is a Solution on another mesh; use flow.problem.domain, or a domain that "
            "refine or adapt made from it"
        )
    fluxes, values = flow.linear_flux()
    net = fluxes.sum(axis=1)
    net[np.abs(net) <= 1e-13 * global_max(old.comm, np.abs(fluxes))] = 0
    rates = np.zeros((old.count, len(equation.wells)))
    for column, place in zip(rates.T, equation.footprints):
        column[place.cells] = place.rates.sum(axis=1)
    table = np.column_stack(
        [values.mean(axis=1), np.column_stack([net, rates]) / old.volumes[:, None]]
    )
    if old.mesh is not grid.mesh:
        slopes = old.gradients.transpose(0, 2, 1) @ (values - values[:, :1])
        parts = [table, slopes.reshape(old.count, old.dim**2), old.x[old.cells[:, 0]], values[:, 0]]
        table, slopes, origins, first = np.hsplit(
            _at_centres(np.hstack(parts), equation.domain, domain),
            np.cumsum([part.shape[1] for part in parts[:-1]]),
        )
        arms = grid.x[grid.cells] - origins[:, None]
        values = first[:, None] + arms @ slopes.reshape(grid.count, grid.dim, grid.dim)
    divergence, *densities = map(grid.cell_function, table.T[grid.dim :])
    field, mean = (
        grid.discontinuous(values, 1, (grid.dim,)),
        grid.cell_function(table[:, : grid.dim]),
    )
    return Velocity(field, mean, divergence, equation.wells, tuple(densities))


def _at_centres(table: np.ndarray, coarse: Domain, fine: Domain) -> np.ndarray:
    """For each cell of `fine`, the row of the cell of `coarse` that holds it."""
    source = coarse.grid.cell_function(table)
    target = fine.grid.cell_function(np.zeros((fine.grid.count, table.shape[1])))
    cells = np.arange(fine.grid.count, dtype=np.int32)
    spaces = target.function_space, source.function_space
    target.interpolate_nonmatching(
        source, cells, fem.create_interpolation_data(*spaces, cells, padding=0.0)
    )
    return fine.grid.read(target)[:, 0]


def with_flow_wells(
    wells: tuple[Well, ...], velocity: Velocity
) -> tuple[tuple[Well, ...], tuple[Expr, ...]]:
    """A transport problem's wells and their densities: all of the flow's, then any others.

    Listing a well of the flow sets its concentration; if it is not listed, it injects clean water.
    """
    others, inherited = list(wells), []
    for well in velocity.wells:
        same = [w for w in others if replace(w, concentration=well.concentration) == well]
        inherited.append(
            others.pop(others.index(same[0])) if same else replace(well, concentration=0.0)
        )
    return (*inherited, *others), velocity.densities


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Bear's dispersion tensor for the problem's own velocity b, to be given as `diffusion`:

        (molecular + transverse |b|) I + (longitudinal - transverse) b b' / |b|

    The dispersivities are lengths. Each argument is a scalar coefficient of any kind.
    """

    longitudinal: Coefficient
    transverse: Coefficient
    molecular: Coefficient = 0

    def tensor(self, velocity: Expr, domain: Domain, u: Expr) -> Expr:
        along, across, molecular = (
            resolve(f"the {name} part of Dispersion", getattr(self, name), domain, u=u)
            for name in ("longitudinal", "transverse", "molecular")
        )
        speed = ufl.sqrt(ufl.dot(velocity, velocity) + 1e-200)
        direction = velocity / speed
        isotropic = (molecular + across * speed) * ufl.Identity(domain.grid.dim)
        return isotropic + (along - across) * speed * ufl.outer(direction, direction)
