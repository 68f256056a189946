"""What a scheme is, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances, raviart_thomas, vertex_values
from fvfenicsx.dual.forest import Forest
from fvfenicsx.dual.subfluxes import sub_fluxes
from fvfenicsx.dual.submesh import Submesh
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.domain import Selector
from fvfenicsx.mesh.points import Probe, as_points
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.model.averaging import averaged
from fvfenicsx.model.conditions import Bed, Robin
from fvfenicsx.model.dual_cells import on_clipping, on_submesh
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.flow import Scalable
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.revolution import unweighted
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.model.values import mean_diffusion, round_off, some_node, without_vanishing
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.means import true_means
from fvfenicsx.schemes.budget import Budget, make_budget, split_sources, with_neighbours
from fvfenicsx.schemes.flows import field_at, interface, named_wells
from fvfenicsx.schemes.higher.facets import facet_pieces, tilts
from fvfenicsx.schemes.norms import energy
from fvfenicsx.solvers.linear import Options


@runtime_checkable
class Scheme(Protocol):
    """A discretization."""

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> "Solution":
        """Solve the problem. `guess` is the previous level's solution on this mesh, or `None`."""


def scheme_degree(scheme: object) -> int:
    """That of its polynomials; 1 for a scheme that offers no choice."""
    return getattr(scheme, "degree", 1)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Scalable):
    """A discrete solution, with the fluxes that it conserves.

    It keeps its answers when a `Constant` or a `Function` in the problem's data changes.

    Attributes:
        problem: What was solved. Solving it again takes the present values of its data.
        u: The solution as a `Function`.
        scheme: What solved it.
        caveat: Why the scheme may not converge on this problem, or `None`.
        residuals: For a nonlinear problem, the residual norm of each iterate but the last.
        detail: What `at` adds to `u` near thin wells, or `None`.
    """

    problem: Problem
    u: fem.Function
    scheme: Any
    balance: Any
    caveat: str | None = None
    residuals: tuple[float, ...] = ()
    snapshot: Any = field(default=None, kw_only=True)
    detail: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.snapshot is None or self.snapshot.problem is not self.problem:
            object.__setattr__(self, "snapshot", Snapshot(self.problem))

    @property
    def solved(self) -> Problem:
        """The problem with the values that its data had when it was solved. Collective."""
        return self.snapshot.restored()

    def as_solved(self) -> "Solution":
        """This solution, with `solved` as its problem."""
        solved = self.solved
        return self if solved is self.problem else replace(self, problem=solved)

    @property
    def equation(self) -> Equation:
        """The data as it was solved, evaluated at this solution. Collective."""
        equation, known = self.solved.equation, vars(self).get("_evaluated")
        if known is None or known[0] is not equation:
            known = vars(self)["_evaluated"] = equation, without_vanishing(equation.at(self.u))
        return known[1]

    @property
    def time(self) -> float | None:
        """Its time in a run, or `None` if it is steady."""
        return self.problem.equation.time

    @property
    def _resolved(self) -> bool:
        """Whether plain rules integrate all of the data well."""
        equation = self.solved.equation
        return averaged(equation) is equation

    @property
    def values(self) -> np.ndarray:
        """The scheme's own values on this rank."""
        return self.u.x.array

    @property
    def dofs(self) -> int:
        """The number of control volumes."""
        return self.problem.domain.grid.nodes.total

    def outflow(self, on: Selector | Well | Sequence[Well] = None) -> float:
        """The scheme's own total flux out of the domain; by default all but that of the wells.

        Args:
            on: A boundary part, an interior line or surface, the name of a region that leaks, or
                a `Well`; or a list of them.
        """
        wells, rest = named_wells(self.problem.equation, on)
        added = self.budget().wells if wells else ()
        return sum(map(self._outflow, rest), 0.0) - sum(added[k] for k in wells)

    def _outflow(self, on: Selector) -> float:
        equation, grid = self.problem.equation, self.problem.domain.grid
        rows, cells = equation.outlet(on)
        total = global_sum(grid.comm, self.balance.outflows()[rows])
        if equation.leaks and global_any(grid.comm, cells):
            every = np.ones(grid.count, bool)
            equation, means, stored, u = self._accounts(every)
            leaked = split_sources(equation, self.balance.produced(), means, stored, u, every)[-1]
            total += global_sum(grid.comm, leaked[:, cells])
        return total

    def flow(self, source: Selector, target: Selector) -> float:
        """The conservative total flux from one region into another, through their common facets.

        Where a condition acts on those, it is the mean of what leaves and what arrives.
        """
        domain, fluxes = self.problem.domain, self.facet_fluxes()
        out, back = interface(domain, source, target), interface(domain, target, source)
        return global_sum(domain.grid.comm, fluxes * out - fluxes * back) / 2

    def flux_at(self, points: ArrayLike) -> np.ndarray:
        """The total flux at a point, or (n, d) at several; on a facet, the mean of both sides.

        At degree 1 it is the conservative field that this flow has as a velocity.
        """
        grid, degree = self.problem.domain.grid, degree_of(self.u)
        if self._is_higher or self.problem.equation.axisymmetric:
            field = self.equation.flux(self.u)
        else:
            field, degree = grid.discontinuous(self.linear_flux()[1], 1, (grid.dim,)), 1
        places, weights = as_points(points, grid.dim), np.ones(1)
        if self.problem.equation.axisymmetric:
            places, weights = unweighted(grid, places)
        values = field_at(grid, field, degree, places) / weights
        return values[0] if np.ndim(points) == 1 else values

    def imbalance(self) -> float:
        """The largest defect of a control volume, over the largest gross flow through one."""
        return self.balance.imbalance()

    def at(self, points: ArrayLike) -> Any:
        """The value at a point, or an array of the values at (n, d) points."""
        grid = self.problem.domain.grid
        values = self._read(Probe(grid, as_points(points, grid.dim)))
        return float(values[0]) if np.ndim(points) == 1 else values

    def _read(self, probe: Probe) -> np.ndarray:
        detail = self.well_detail()
        return (
            probe(self.u)
            if detail is None
            else detail.at(probe, self.u, self.equation.section_rates)
        )

    def well_detail(self) -> Any:
        """The `detail`, for the data as it was solved. Collective."""
        if self.detail is not None:
            object.__setattr__(self, "detail", self.detail.on(self.equation))
        return self.detail

    def along(
        self, start: ArrayLike, end: ArrayLike, count: int = 101
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances from `start` along a segment, and the values there; NaN outside the domain."""
        grid = self.problem.domain.grid
        first, last = (as_points(point, grid.dim)[0] for point in (start, end))
        points = np.linspace(first, last, count)
        values = self._read(Probe(grid, points, strict=False))
        return np.linalg.norm(points - first, axis=1), values

    def budget(self, region: Selector = None) -> Budget:
        """The mass budget of the domain, or of a region with what its neighbours exchange."""
        domain, grid = self.problem.domain, self.problem.domain.grid
        cells = np.ones(grid.count, bool) if region is None else domain.region(region)
        equation, means, stored, u = self._accounts(cells)
        if region is None:
            outflows, produced = self.balance.outflows(), self.balance.produced()
            return make_budget(equation, outflows, produced, means, stored, u=u)
        fluxes = self.facet_fluxes()
        outflows, produced = fluxes[grid.boundary.cells, grid.boundary.sides], fluxes[cells].sum()
        budget = make_budget(equation, outflows, produced, means, stored, u=u, cells=cells)
        return with_neighbours(budget, equation, region, fluxes)

    def _accounts(self, cells: np.ndarray) -> tuple[Equation, np.ndarray, float, Any]:
        """The `equation`, `means`, `stored` and `u` of `make_budget`, for a mask of the cells."""
        means = cell_means(self.problem.domain.grid, self.u, max(degree_of(self.u), 2))
        equation, stored = self.equation, 0.0
        if equation.accumulation is not None:
            grid, given = equation.domain.grid, equation.source + equation.accumulation
            stored = global_sum(
                grid.comm, true_means(grid, equation.accumulation, 8) * grid.volumes * cells
            )
            equation = replace(equation, source=given).placed_as(equation)
        return equation, means, stored, self.u if isinstance(self.balance, DualBalance) else None

    def energy_norm(self) -> float:
        """`|||u|||`. Negative weights count as 0."""
        return self._energy(centred=False)

    def variation(self) -> float:
        """The least `|||u - k|||` of any constant k, which `rtol` refers to."""
        return self._energy(centred=True)

    def _energy(self, *, centred: bool) -> float:
        equation, u = self.where_cellwise()
        return energy(equation, u, resolved=self._resolved, centred=centred)

    def round_off(self) -> float:
        """The energy error that storing `u` in double precision may cause."""
        return round_off(self.problem.domain.grid, self.u, mean_diffusion(self.equation))

    def flux(self) -> fem.Function:
        """The total flux, as a lowest-order Raviart-Thomas `Function` on the submesh.

        It has the scheme's fluxes through the dual faces and the boundary, and on each
        sub-simplex its divergence is the mean of `f - c u`. Building the submesh is costly. In an
        obtuse triangle, its Voronoi faces meet in the middle of the longest side.
        """
        submesh, equation, u = self.on_submesh()
        return raviart_thomas(submesh.domain.grid, self.sub_fluxes(submesh, equation, u))

    def facet_fluxes(self) -> np.ndarray:
        """(cell, side) Total outflows through the primal facets that balance each cell."""
        return self._primal_flux()[0]

    def linear_flux(self) -> tuple[np.ndarray, np.ndarray]:
        """`facet_fluxes()`, and the (cell, vertex, d) values of a field in H(div) that has them.

        It is of Raviart and Thomas; above degree 1, of Brezzi, Douglas and Marini.
        """
        fluxes, tilt = self._primal_flux() if self._is_higher else (self.facet_fluxes(), 0.0)
        return fluxes, vertex_values(self.problem.domain.grid, fluxes) + tilt

    @property
    def _is_higher(self) -> bool:
        return isinstance(self.balance, DualBalance) and degree_of(self.u) > 1

    def _primal_flux(self) -> tuple[np.ndarray, np.ndarray | float]:
        equation, grid = self.equation, self.problem.domain.grid
        forest, outlets = equation.forest, equation.dirichlet
        if not global_any(grid.comm, outlets):
            robin = [side.facets for side in equation.sides if side.kind in (Robin, Bed)]
            outlets = np.any([outlets, *robin], axis=0)
            roots = grid.nodes.flag(grid.boundary.nodes[outlets])
            forest = Forest(grid, roots if robin else some_node(grid, ~roots)[0])
        conductance = conductances(grid, mean_diffusion(equation))
        if not self._is_higher:
            return self.balance.primal_fluxes(conductance, forest, outlets), 0.0
        box = hasattr(self.scheme, "dual")  # Galerkin has none of its own
        pieces, rest = facet_pieces(equation, self.u, self.balance, conductance, box=box)
        fluxes = pieces.sum(axis=2) + rest.primal_fluxes(conductance, forest, outlets)
        return fluxes, tilts(grid, pieces, degree_of(self.u), box=box)

    def on_submesh(self) -> tuple[Submesh, Equation, fem.Function]:
        """The submesh of the scheme's dual cells, with the equation and the solution on it."""
        submesh, equation = on_submesh(self.solved.equation, getattr(self.scheme, "dual", "donald"))
        u = submesh.nesting.function(self.u)
        return submesh, equation.at(u), u

    def on_clipping(self) -> tuple[Nesting, Equation, fem.Function] | None:
        """The same on the pieces of the diffusion's Voronoi cells, unless the submesh has them."""
        if (found := on_clipping(self.solved.equation)) is None:
            return None
        u = found[0].function(self.u)
        return found[0], found[1].at(u), u

    def where_cellwise(self) -> tuple[Equation, fem.Function]:
        """The equation and the solution, on a mesh that follows any diffusion on dual cells."""
        if not self.equation.dual:
            return self.equation, self.u
        return (self.on_clipping() or self.on_submesh())[1:]

    def sub_fluxes(self, submesh: Submesh, equation: Equation, u: fem.Function) -> np.ndarray:
        """(sub-simplex, side) The outflows of `flux()`, given what `on_submesh` returns."""
        grid, means = submesh.domain.grid, cell_means if self._resolved else true_means
        degree = degree_of(u) + 1
        return sub_fluxes(
            submesh,
            self.balance,
            source=means(grid, equation.net_source(u), degree),
            flux=means(grid, equation.flux(u), degree),
            diffusion=mean_diffusion(equation),
        )

    def __repr__(self) -> str:
        return f"Solution by {self.scheme!r}: {self.dofs:,} unknowns"
