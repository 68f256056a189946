"""Facet fluxes that balance every cell to round-off, whatever the solver left undone."""

from dataclasses import dataclass

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.dual.balance import DualBalance, drain, with_boundary
from fvfenicsx.dual.fields import conductances, outflows
from fvfenicsx.dual.forest import Forest
from fvfenicsx.dual.patches import facet_fluxes
from fvfenicsx.errors import InputError
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import some_node
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.reconstruction.boundary import BoundaryLoads, trace_constants
from fvfenicsx.reconstruction.loads import Loads
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.solvers.assembly import diffusion_solver

# A node absorbs what the forest brings if its reaction is this share of the strongest. A weaker
# one would need a high level for it, and so blow up the bound.
_WEAKEST_ROOT = 1e-3
# Pure Neumann data whose net source is this share of the gross is taken as compatible.
_COMPATIBLE = 1e-4
# So is a net source that the error of quadrature may explain, up to this share.
_MOST_UNKNOWN = 3e-3
# The part of the bound that may be left to the forest, whose flows depend on the partition. Less
# costs a diffusion solve, which small meshes can afford to make that dependence invisible.
_SMALL_MESH, _SMALL_MESH_SHARE, _LARGE_MESH_SHARE = 20_000, 1e-7, 1e-3


@dataclass(frozen=True)
class Equilibrium:
    """The result of `equilibrate`.

    Attributes:
        fluxes: (cell, side) Outflows.
        absorbed: Where no Dirichlet boundary is in reach, an imbalance is charged to reaction
            and Robin terms. This is each cell's share of that, in their part of the norm.
        displaced: What that adds in the gradient's part, where they vary within a cell or facet.
        complete: Whether the cells around every vertex were connected, so that they balance.
        floating: Whether nothing fixes the level, so that the net source was taken out.
        unmatched: Whether the bound cannot account for that.
    """

    fluxes: np.ndarray
    absorbed: np.ndarray
    displaced: np.ndarray
    complete: bool
    floating: bool
    unmatched: bool


def equilibrate(
    equation: Equation,
    material: Material,
    boundary: BoundaryLoads,
    loads: Loads,
    start: DualBalance | np.ndarray,
    rough: float = 0.0,
    gross: float = 0.0,
) -> Equilibrium:
    """Fluxes with the source of `loads` in each cell, and the outflows that `boundary` asks for.

    Args:
        start: The scheme's balance, or (cell, side) outflows, equal on both sides of each facet
            that has no row in `grid.boundary`. Neither needs to be accurate.
        rough: The square of a part of the bound that the jumps of the flux do not show.
        gross: The sum of the absolute sources and outflows, where `loads` holds only a rest.
    """
    grid, dirichlet = equation.domain.grid, equation.dirichlet
    outer, width = (grid.boundary.cells, grid.boundary.sides), grid.dim + 1
    conductance = conductances(grid, material.diffusion)
    source = loads.source
    guess = outflows(grid, np.einsum("kad->kd", loads.target) / (width * grid.dim))
    rough += _jump_energy(grid, guess, conductance)
    if isinstance(start, DualBalance):
        base, pieces = np.zeros(grid.cells.shape), start.boundary.copy()
        surplus = start.sources - start.passing()
        surplus += ((source - start.sources @ np.ones(width)) / width)[:, None]
    else:
        base, pieces, guess = start, np.zeros(grid.boundary.nodes.shape), 0 * guess
        surplus = np.repeat((source - start @ np.ones(width))[:, None] / width, width, axis=1)
    missing = boundary.outflow - grid.leaving(base) - pieces.sum(axis=1)
    pieces += np.where(dirichlet, 0, missing / grid.dim)[:, None]
    with_boundary(grid, surplus, -pieces)
    scale = sum(
        global_max(grid.comm, np.abs(amounts)) for amounts in (surplus, guess, base, source)
    )

    sinks = _Sinks(equation, material, boundary)
    unmatched = False
    if sinks.floating:
        net = global_sum(grid.comm, surplus)
        gross += sum(global_sum(grid.comm, np.abs(part)) for part in (source, boundary.outflow))
        # With any reaction or Robin term at all, constants are not free, and no amount is small.
        anchored = global_any(grid.comm, material.most_decay.any() or boundary.most_weight.any())
        unknown = sum(global_sum(grid.comm, part.mean_error) for part in (loads, boundary))
        allowed = min(unknown, _MOST_UNKNOWN * (gross + unknown)) + _COMPATIBLE * gross
        unmatched = anchored or abs(net) > allowed
        surplus -= grid.volumes[:, None] * net / (width * global_sum(grid.comm, grid.volumes))
    levels = _remove_defects(equation, material, sinks, surplus, conductance, rough)

    leaked = sinks.facets[:, None] * levels[grid.boundary.nodes]
    drained = drain(grid, grid.nodes.assemble(grid.cells, surplus), dirichlet, conductance)
    with_boundary(grid, surplus, -drained)
    leaving = (pieces + leaked + drained).sum(axis=1)
    fluxes, left = facet_fluxes(grid, surplus, grid.passing(guess, leaving / grid.dim), conductance)
    fluxes[outer] += leaving
    absorbed, displaced = sinks.charges(equation, material, boundary, levels)
    complete = global_max(grid.comm, left) <= 1e-11 * scale + float(np.finfo(float).tiny)
    return Equilibrium(base + fluxes, absorbed, displaced, complete, sinks.floating, unmatched)


class _Sinks:
    """Where an imbalance can go.

    Attributes:
        forest: Leads to Dirichlet nodes or, in parts of the mesh without any, to absorbing ones.
        cells, facets: What each corner of a cell or boundary facet absorbs at a level of 1.
        nodes: Their sum at each node.
        fixed: The roots that absorb nothing: Dirichlet nodes, or one node if `floating`.
    """

    def __init__(self, equation: Equation, material: Material, boundary: BoundaryLoads) -> None:
        grid = equation.domain.grid
        self.forest, self.fixed = equation.forest, equation.forest.roots
        self.cells, self.facets = np.zeros(grid.count), np.zeros(len(boundary.outflow))
        self.nodes = np.zeros(grid.nodes.size)
        self.absorbing = global_any(grid.comm, ~self.forest.reached)
        self.floating = False
        if not self.absorbing:
            return
        apart = ~self.forest.reached[grid.cells[:, 0]]
        self.cells = apart * material.mean_decay * grid.volumes / (grid.dim + 1)
        self.facets = boundary.mean_weight * grid.boundary.areas / grid.dim
        self.facets *= apart[grid.boundary.cells]
        self.nodes = grid.nodes.assemble(grid.cells, self.cells[:, None])
        self.nodes += grid.nodes.assemble(grid.boundary.nodes, self.facets[:, None])
        self.floating = not global_any(grid.comm, self.fixed | (self.nodes > 0))
        if self.floating:
            self.fixed = some_node(grid, ~self.fixed)[0]
            self.forest = Forest(grid, self.fixed)
        while most := global_max(grid.comm, self.nodes[~self.forest.reached]):
            strong = ~self.forest.reached & (self.nodes >= _WEAKEST_ROOT * most)
            self.forest = Forest(grid, self.forest.roots | strong)
        if global_any(grid.comm, ~self.forest.reached):
            raise InputError(
                "the energy norm does not fix the level of the connected part of the mesh around "
                f"{some_node(grid, ~self.forest.reached)[1]}; it needs a Dirichlet or Robin "
                "condition, an outflow, or a positive reaction"
            )

    def carry(
        self, grid: Grid, defects: np.ndarray, conductance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The forest's inflows to the corners, the levels at its roots, and the energy of both."""
        inflows, levels = self.forest.carry(defects), np.zeros(grid.nodes.size)
        energy = np.vdot(inflows, inflows / conductance)
        if self.absorbing:
            arriving = defects + grid.nodes.assemble(grid.cells, inflows)
            levels = arriving / np.where(self.forest.roots & (self.nodes > 0), self.nodes, np.inf)
            energy += (self.nodes * levels**2)[: grid.nodes.owned].sum()
        return inflows, levels, global_sum(grid.comm, energy)

    def charges(
        self, equation: Equation, material: Material, boundary: BoundaryLoads, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Equilibrium.absorbed` and `displaced`, for the final levels.

        An amount that stays on a cell tests the mean of v. The mean weighted by gamma is bounded
        by the reaction's part of the norm, and the difference of the two by the gradient's.
        """
        grid = equation.domain.grid
        if not self.absorbing:
            return np.zeros(grid.count), np.zeros(grid.count)

        def on(
            nodes: np.ndarray, each: np.ndarray, most: np.ndarray, sizes: np.ndarray
        ) -> np.ndarray:
            total, level = nodes.shape[1] * each, levels[nodes].mean(axis=1)
            spread = np.maximum(most * total - total**2 / sizes, 0)
            return np.array([total * level**2, np.abs(level) * np.sqrt(spread)])

        outer = grid.boundary
        cells = on(grid.cells, self.cells, material.most_decay, grid.volumes)
        facets = on(outer.nodes, self.facets, boundary.most_weight, outer.areas)
        displaced = grid.per_cell(facets[1] * trace_constants(equation, material))
        return np.sqrt(cells[0] + grid.per_cell(facets[0])), cells[
            1
        ] * material.poincare + displaced

    def absorb(self, grid: Grid, surplus: np.ndarray, levels: np.ndarray) -> None:
        if self.absorbing:
            surplus -= self.cells[:, None] * levels[grid.cells]
            with_boundary(grid, surplus, -self.facets[:, None] * levels[grid.boundary.nodes])


def _remove_defects(
    equation: Equation,
    material: Material,
    sinks: _Sinks,
    surplus: np.ndarray,
    conductance: np.ndarray,
    rough: float,
) -> np.ndarray:
    """Change `surplus`, by flows through dual faces, until it sums to 0 around each free node.

    The forest does that exactly but wastefully. So while its flows would be a noticeable part of
    the bound, whose square is about `rough`, a diffusion solve takes most of the defect away.

    Returns:
        The level at each node that says how much was absorbed.
    """
    grid = equation.domain.grid
    share = _share(grid)
    levels = np.zeros(grid.nodes.size)
    for last in (False, False, True):
        defects = np.where(sinks.fixed, 0, grid.nodes.assemble(grid.cells, surplus))
        inflows, final, energy = sinks.carry(grid, defects, conductance)
        if last or energy <= share**2 * rough:
            break
        change = np.zeros(grid.nodes.size)
        with diffusion_solver(
            equation.domain, material.diffusion, sinks.fixed, sinks.nodes
        ) as solver:
            change[: grid.nodes.owned] = solver.solve(defects, 1e-3 * share)
        values = grid.nodes.share(change)[grid.cells]
        gradient = np.einsum("kad,ka->kd", grid.gradients, values - values[:, :1])
        surplus += outflows(grid, np.einsum("kij,kj->ki", material.diffusion, gradient) / grid.dim)
        sinks.absorb(grid, surplus, change)
        levels += change
    surplus += inflows
    sinks.absorb(grid, surplus, final)
    return levels + final


def _share(grid: Grid) -> float:
    return _SMALL_MESH_SHARE if grid.nodes.total < _SMALL_MESH else _LARGE_MESH_SHARE


def _jump_energy(grid: Grid, pieces: np.ndarray, conductance: np.ndarray) -> float:
    """The energy of the jumps of a cellwise constant flux: a rough square of the error."""
    facets, halo = grid.entities(grid.dim - 1)
    sums = np.zeros((halo.size, 2))
    _add_pairs(sums, facets.ravel(), pieces.ravel(), conductance.ravel())
    sums[facets[grid.boundary.cells, grid.boundary.sides], 0] = 0
    jumps, totals = halo.sum(sums)[: halo.owned].T
    return global_sum(grid.comm, jumps @ np.divide(jumps, totals, out=totals))


@kernel
def _add_pairs(sums: np.ndarray, rows: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(rows)):
        sums[rows[i], 0] += first[i]
        sums[rows[i], 1] += second[i]
