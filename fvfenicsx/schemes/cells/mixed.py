"""The lowest-order Raviart-Thomas mixed scheme, hybridized."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fvfenicsx.errors import check_choice
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.refinement import Prolongation
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.values import convection_dominates, invert
from fvfenicsx.parallel import global_max, middle_of
from fvfenicsx.schemes.cells.data import CellData, cell_data, own_water
from fvfenicsx.schemes.cells.solution import CellBalance, CellSolution, CellSystem, solve_cells
from fvfenicsx.solvers.assembly import from_entries
from fvfenicsx.solvers.linear import LinearSolver, Options


@dataclass(frozen=True)
class Mixed:
    """(3.7) and (3.8) of Vohralik's paper on cell-centered schemes. It suits any mesh and tensor.

    Args:
        upwind: "central" is (3.7) and "full" is (3.8). "blend" passes smoothly from one to the
            other as the facet's Peclet number grows.
    """

    upwind: str = "blend"

    def __post_init__(self) -> None:
        check_choice("upwind", self.upwind, ("blend", "central", "full"))

    def solve(
        self, problem: Problem, petsc_options: Options | None, guess: fem.Function | None
    ) -> CellSolution:
        return solve_cells(problem, self, petsc_options)

    def system(self, equation: Equation, storing: np.ndarray | bool = False) -> CellSystem:
        """Its equations; `storing` is that of `cell_data`."""
        return _Hybrid(equation, cell_data(equation, "Mixed", storing=storing), self.upwind)


class _Hybrid:
    """The scheme in terms of each cell's mean p and each facet's mean m.

    A cell's diffusive outflows are `-K m + D / (d + 1)`. Here K is the Crouzeix-Raviart stiffness
    matrix, and `D = (p - mean of m) / depth` is their sum. The centered scheme convects m. Without
    convection, p is eliminated cell by cell; with it, a cell's p reaches its neighbours.
    """

    points: np.ndarray | None = None
    caveat: str | None = None

    def __init__(self, equation: Equation, data: CellData, upwind: str) -> None:
        self.equation, self.data = equation, data
        self.grid = grid = equation.domain.grid
        self.facets, self.halo = grid.entities(grid.dim - 1)
        self.outer, self.width = (grid.boundary.cells, grid.boundary.sides), grid.dim + 1
        scale = grid.dim**2 * grid.volumes
        self.stiffness = grid.gradients @ data.diffusion @ grid.gradients.transpose(0, 2, 1)
        self.stiffness *= scale[:, None, None]
        edges = grid.edge_vectors()
        self.depth = np.einsum("ked,ked->k", edges @ invert(data.diffusion), edges)
        self.depth /= scale * self.width**2 * (self.width + 1)
        self.shares = self._upwind_shares(upwind) if equation.convective else None

        walls = self.facets[self.outer][equation.dirichlet]
        self.fixed = self.halo.flag(walls) | (data.floating & (self.halo.global_indices() == 0))
        level = middle_of(grid.comm, data.values[equation.dirichlet])
        self.values, self.means = np.full(grid.count, level), np.full(self.halo.size, level)
        self.means[walls] = data.values[equation.dirichlet]
        self.state = self._fluxes(self.values, self.means)
        if equation.body_force is not None:
            self.state[0] += self._diffusive(np.zeros(grid.count), -data.rises)

    def _upwind_shares(self, upwind: str) -> np.ndarray:
        """(cell, side) The weight of the upwind cell's p in the convected value."""
        grid, flows = self.grid, self.data.flows
        resistance = 1 / np.einsum("kaa->ka", self.stiffness)

        def share(peclet: np.ndarray) -> np.ndarray:
            blend = peclet**2 / (1 + peclet**2)
            return {"blend": blend, "central": 0 * peclet, "full": 1 + 0 * peclet}[upwind]

        own, water = flows[self.outer], own_water(self.equation, flows)
        shares = share(grid.passing(flows, water) * (resistance + grid.across(resistance)))
        # Inflows take the boundary's value, and so do outflows whose total flux is prescribed.
        carries = (water > 0) & (self.data.transfers > -0.5 * grid.leaving(flows))
        leaving = carries * share(water * resistance[self.outer])
        part = np.divide(water, own, out=np.ones(len(own)), where=own != 0)
        shares[self.outer] = part * leaving + (1 - part) * shares[self.outer]
        return shares

    def _fluxes(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        """(2, cell, side) The diffusive and the convective outflows."""
        local = means.take(self.facets)
        found = np.zeros((2, *local.shape))
        found[0] = self._diffusive(values, local)
        if self.shares is not None:
            own = np.repeat(values[:, None], self.width, axis=1)
            upstream = np.where(self.data.flows > 0, own, self.grid.across(own))
            found[1] = self.data.flows * (local + self.shares * (upstream - local))
        return found

    def _diffusive(self, values: np.ndarray, local: np.ndarray) -> np.ndarray:
        """(cell, side) The outflows for these means on each cell and on its sides."""
        rises = local - local[:, :1]
        net = (values - local[:, 0] - rises @ np.ones(self.width) / self.width) / self.depth
        return net[:, None] / self.width - np.einsum("kab,kb->ka", self.stiffness, rises)

    def balance(self) -> CellBalance:
        """The current state, with each facet's two diffusive fluxes made to agree."""
        grid, data, diffusive = self.grid, self.data, self.state[0]
        agreed = (diffusive - grid.across(diffusive)) / 2
        asked = data.transfers * self.means[self.facets[self.outer]] + data.given
        asked += np.where(grid.boundary.inner, agreed[self.outer], 0)
        agreed[self.outer] = np.where(self.equation.dirichlet, diffusive[self.outer], asked)
        return CellBalance(
            grid, self.values, agreed, self.state[1], data.source, data.reaction, data.floor
        )

    def _cell_defects(self) -> np.ndarray:
        data = self.data
        return (
            data.source
            - data.reaction * self.values
            - (self.state[0] + self.state[1]) @ np.ones(self.width)
        )

    def advance(self, change: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Apply a change of the unknowns; return the residual and the imbalance."""
        data, halo, ones = self.data, self.halo, np.ones(self.width)
        damping = 1 + data.reaction * self.depth
        if change is not None:
            means = halo.share(np.resize(change[: halo.owned], halo.size))
            values = change[halo.owned :]
            if self.shares is None:
                values = (
                    self.depth * self._cell_defects() + means[self.facets] @ ones / self.width
                ) / damping
            self.values, self.means = self.values + values, self.means + means
            self.state += self._fluxes(values, means)
        defects, arriving = self._cell_defects(), self.state[0].copy()
        arriving[self.outer] -= data.transfers * self.means[self.facets[self.outer]] + data.given
        if self.shares is None:
            arriving += (defects / (self.width * damping))[:, None]
        residual = np.where(self.fixed, 0, halo.assemble(self.facets, arriving))[: halo.owned]
        balance = self.balance()
        worst = max(global_max(self.grid.comm, np.abs(r)) for r in (residual, balance.defects))
        residual = residual if self.shares is None else np.append(residual, defects)
        return residual, worst / balance.scale if worst else 0.0

    def solver(self, options: Options | None, *, repeated: bool = False) -> LinearSolver:
        grid, halo, domain = self.grid, self.halo, self.equation.domain
        fixed = self.fixed[: halo.owned]
        hierarchy: tuple[Prolongation, ...] = ()
        if self.shares is None:
            # The P1 functions are among the facet means, and so serve as the first coarse level.
            corners = np.sort(grid.nodes.global_indices()[grid.cells[:, simplex.facets(grid.dim)]])
            parents = np.zeros((halo.size, grid.dim), np.int64)
            parents[self.facets] = corners
            step = Prolongation(halo.max(parents)[: halo.owned], grid.nodes.owned)
            matrix, hierarchy = self._condensed_matrix(), (*domain.hierarchy, step)
        else:
            matrix, fixed = (
                self._full_matrix(self.shares),
                np.append(fixed, np.zeros(grid.count, bool)),
            )
        return LinearSolver(
            matrix,
            fixed,
            symmetric=self.shares is None,
            dim=grid.dim,
            hierarchy=hierarchy,
            convective=convection_dominates(self.equation, self.data.diffusion),
            repeated=repeated,
            options=options,
        )

    def _facet_block(self, coupling: np.ndarray) -> np.ndarray:
        block = self.stiffness + (coupling / self.width**2)[:, None, None]
        block[(*self.outer, self.outer[1])] += self.data.transfers
        return block

    def _condensed_matrix(self) -> PETSc.Mat:
        reaction, numbers = self.data.reaction, self.halo.global_indices()[self.facets]
        block = self._facet_block(reaction / (1 + reaction * self.depth))
        rows, columns = np.repeat(numbers, self.width, axis=1), np.tile(numbers, self.width)
        return from_entries(self.grid.comm, self.halo.owned, rows, columns, block)

    def _full_matrix(self, shares: np.ndarray) -> PETSc.Mat:
        """Each rank's unknowns are its facets, then its cells."""
        grid, halo, width, flows = self.grid, self.halo, self.width, self.data.flows
        start = halo.start + grid.first_cell
        facets = halo.share(start + np.arange(halo.size))[self.facets]
        cells = np.repeat(start + halo.owned + np.arange(grid.count)[:, None], width, axis=1)
        link = np.repeat(-1 / (width * self.depth)[:, None], width, axis=1)
        upstream = np.where((flows > 0) | (grid.neighbours < 0), cells, grid.across(cells))
        entries = [
            (
                np.repeat(facets, width, axis=1),
                np.tile(facets, width),
                self._facet_block(1 / self.depth),
            ),
            (facets, cells, link),
            (cells, facets, link + flows * (1 - shares)),
            (cells, upstream, flows * shares),
            (cells[:, 0], cells[:, 0], 1 / self.depth + self.data.reaction),
        ]
        arrays = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries))
        return from_entries(grid.comm, halo.owned + grid.count, *arrays)
