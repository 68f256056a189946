"""A computed flow as the velocity of a transport problem."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.model.axis import mean_circumference
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_max


@runtime_checkable
class Flow(Protocol):
    """What a `Solution` offers as a velocity."""

    problem: Any
    solved: Any

    def linear_flux(self) -> tuple[np.ndarray, np.ndarray]: ...


class Scalable:
    """Gives a `Flow` its products with numbers."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to it

    def __mul__(self, factor: float) -> "ScaledFlow":
        if not (isinstance(factor, Real) and np.isfinite(float(factor))):
            raise InputError(
                f"a flow is multiplied by {factor!r:.60}; that must be a finite number. Its values "
                "are `solution.u`, and a porosity that varies goes into `storage`"
            )
        if isinstance(self, ScaledFlow):
            return ScaledFlow(self.flow, self.factor * float(factor))
        return ScaledFlow(self, float(factor))

    def __truediv__(self, divisor: float) -> "ScaledFlow":
        if not isinstance(divisor, Real) or not divisor:
            raise InputError(f"a flow is divided by {divisor!r:.60}; that must be a number, not 0")
        return self * (1 / float(divisor))

    def __neg__(self) -> "ScaledFlow":
        return self * -1

    __rmul__ = __mul__


@dataclass(frozen=True, eq=False)
class ScaledFlow(Scalable):
    """A `Flow` whose fluxes and wells have a `factor` times the rates of another's."""

    flow: Any
    factor: float

    @property
    def problem(self) -> Any:
        return self.flow.problem

    @property
    def solved(self) -> Any:
        return self.flow.solved

    def linear_flux(self) -> tuple[np.ndarray, np.ndarray]:
        fluxes, values = self.flow.linear_flux()
        return self.factor * fluxes, self.factor * values


@dataclass(frozen=True)
class Velocity:
    """A flow's fluxes as a linear field in H(div), and its wells as that field sees them.

    Attributes:
        field: The velocity, as a discontinuous P1 function.
        mean, divergence: Its mean and its divergence on each cell of the flow's mesh. The
            mean is without the weight of an axisymmetric flow.
        densities: For each of the flow's `wells`, its rate per volume on those cells.
        factor: What the rates of the `wells` have been multiplied by in all else.
    """

    field: fem.Function
    mean: fem.Function
    divergence: fem.Function
    wells: tuple[Well, ...]
    densities: tuple[fem.Function, ...]
    factor: float


def velocity_of(flow: Flow, domain: Domain, *, axisymmetric: bool = False) -> Velocity:
    """The velocity on the flow's own domain, or on one that was refined from it."""
    equation, factor = flow.solved.equation, getattr(flow, "factor", 1.0)
    if equation.axisymmetric != axisymmetric:
        raise InputError(
            f"velocity is a Solution with axisymmetric={equation.axisymmetric}; a problem that it "
            "carries must have the same"
        )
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
        column[place.cells] = factor * place.rates.sum(axis=1)
    means = values.mean(axis=1) / (mean_circumference(old)[:, None] if axisymmetric else 1)
    table = np.column_stack([means, np.column_stack([net, rates]) / old.volumes[:, None]])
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
    return Velocity(field, mean, divergence, equation.wells, tuple(densities), factor)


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
        # One that is held at a head has the rate that its flow found.
        rate = velocity.factor * well.rate
        same = [
            w
            for w in others
            if (w.where, w.radius) == (well.where, well.radius)
            and w.rate in (None, well.rate, rate)
        ]
        concentration = others.pop(others.index(same[0])).concentration if same else 0.0
        inherited.append(replace(well, rate=rate, concentration=concentration))
    return (*inherited, *others), velocity.densities


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Bear's dispersion tensor for the problem's own velocity b, to be given as `diffusion`:

        (molecular + transverse |b|) I + (longitudinal - transverse) b b' / |b|

    The dispersivities are lengths. Each argument is a scalar coefficient of any kind. In 3D,
    `vertical` replaces `transverse` in the vertical plane through b, as in MT3DMS.
    """

    longitudinal: Coefficient
    transverse: Coefficient
    molecular: Coefficient = 0
    vertical: Coefficient = None

    def tensor(self, velocity: Expr, domain: Domain, u: Expr) -> Expr:
        along, across, molecular = (
            resolve(f"the {name} part of Dispersion", getattr(self, name), domain, u=u)
            for name in ("longitudinal", "transverse", "molecular")
        )
        speed = ufl.sqrt(ufl.dot(velocity, velocity) + 1e-200)
        direction = velocity / speed
        least, sideways = across, ufl.zero(*velocity.ufl_shape * 2)
        if self.vertical is not None:
            if domain.grid.dim != 3:
                raise InputError(
                    "Dispersion has a vertical dispersivity, but a 2D mesh has only one direction "
                    "across the flow; give that as `transverse`"
                )
            least = resolve("the vertical part of Dispersion", self.vertical, domain, u=u)
            level = ufl.as_vector([-direction[1], direction[0], 0])
            sideways = (across - least) * speed * ufl.outer(level, level)
        isotropic = (molecular + least * speed) * ufl.Identity(domain.grid.dim)
        return isotropic + (along - least) * speed * ufl.outer(direction, direction) + sideways
