"""A solution's mass budget."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh.domain import UNTAGGED, Key, Selector
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.means import true_means

_RULE = 6  # for the data; exact for the products of a coefficient and u that schemes meet


class Line(NamedTuple):
    """What comes in by one way, and what goes out by it. Neither is negative."""

    inflow: float
    outflow: float

    @property
    def net(self) -> float:
        """The gain."""
        return self.inflow - self.outflow


class Outflows(dict[Key, float]):
    """Entries that sum to the whole outflow.

    A part under several conditions has a "part: condition" for each. Its own key gives their sum.
    """

    def _pieces(self, part: object) -> list[float]:
        return [flow for key, flow in self.items() if str(key).startswith(f"{part}: ")]

    def __missing__(self, part: Key) -> float:
        if not (pieces := self._pieces(part)):
            raise KeyError(part)
        return sum(pieces)

    def __contains__(self, part: object) -> bool:
        return super().__contains__(part) or bool(self._pieces(part))

    def get(self, part: Any, default: Any = None) -> Any:
        return self[part] if part in self else default  # noqa: SIM401


@dataclass(frozen=True, repr=False)
class Budget:
    """Where the conserved quantity comes from and where it goes.

    Attributes:
        outflows: By the name or tag of each boundary part or interior line, for the "other" facets,
            and for each leakage. For a region, also for each of its neighbours.
        wells: What each well adds, in the order of the problem's wells.
        source: What `f` adds.
        reaction: What `c u` removes; for convection as `b . grad u`, less `u div(b)`.
        stored: What goes into storage. For a whole run all entries are amounts, and else rates.
        lines: The `outflows` and the `wells` once more, with inflow and outflow apart: for each
            condition, the unlisted boundary, each neighbour and each well.
    """

    outflows: dict[Key, float]
    wells: tuple[float, ...]
    source: float
    reaction: float
    stored: float = field(default=0.0, kw_only=True)
    lines: dict[str, Line] = field(default_factory=dict, kw_only=True)

    @property
    def defect(self) -> float:
        """What is unaccounted for: solver error and round-off."""
        gained = self.source + sum(self.wells) - self.reaction - sum(self.outflows.values())
        return gained - self.stored

    def entries(self) -> np.ndarray:
        """All of its numbers."""
        flows, lines = self.outflows.values(), np.ravel(list(self.lines.values()))
        return np.array([*lines, *flows, *self.wells, self.source, self.reaction, self.stored])

    def with_entries(self, entries: np.ndarray) -> "Budget":
        """A budget with the same lines and other numbers."""
        pairs, others = np.split(entries, [2 * len(self.lines)])
        *rest, source, reaction, stored = others.tolist()
        lines = dict(zip(self.lines, map(Line._make, pairs.reshape(-1, 2).tolist())))
        flows, wells = Outflows(zip(self.outflows, rest)), tuple(rest[len(self.outflows) :])
        return Budget(flows, wells, source, reaction, stored=stored, lines=lines)

    def with_turnover(self, both_ways: dict[str, float]) -> "Budget":
        """With the same net lines, and for some of them what both comes in and goes out."""
        lines = dict(self.lines)
        for name, amount in both_ways.items():
            net = lines[name].net
            lines[name] = Line(amount + max(net, 0.0), amount + max(-net, 0.0))
        return replace(self, lines=lines)

    def __repr__(self) -> str:
        rows: dict[str, tuple[float, ...]] = {n: (*v, v.net) for n, v in self.lines.items()}
        rows |= {"source": (self.source,), "reaction": (-self.reaction,)}
        rows |= {"from storage": (-self.stored,)} if self.stored else {}
        rows["sum"] = (self.defect,)
        width = max(map(len, rows)) + 2
        lines = [f"{'Budget':<{width + 2}}{'in':>14}{'out':>14}{'gain':>14}"]
        for name, amounts in rows.items():
            numbers = "".join(f"{amount + 0.0:14.6e}" for amount in amounts)
            lines.append(f"  {name:<{width}}{numbers:>42}")
        return "\n".join(lines)


def make_budget(
    equation: Equation,
    outflows: np.ndarray,
    produced: float,
    means: np.ndarray,
    stored: float = 0.0,
    *,
    u: Expr = None,
    cells: np.ndarray | None = None,
) -> Budget:
    """Split a scheme's own amounts.

    Args:
        outflows: For each row of `grid.boundary`.
        produced: The scheme's sum of all sources and reactions on this rank.
        means: The value of the solution that a reaction sees in each cell.
        stored: The rate of storage on all ranks, if `produced` has lost that. The equation's
            source has not.
        u: The solution, if a reaction sees more of it than its means.
        cells: A mask of the cells that the budget is for; by default all.
    """
    grid = equation.domain.grid
    cells = np.ones(grid.count, bool) if cells is None else cells
    outflows, rows = grid.netted(outflows), cells[grid.boundary.cells]
    parts = _parts(equation, outflows, rows)
    lines = {
        name: line_of(grid.comm, outflows[mask & rows])
        for name, mask in condition_rows(equation).items()
    }
    wells, source, reaction, leaked = split_sources(equation, produced, means, stored, u, cells)
    for leak, amounts in zip(equation.leaks, leaked):
        lines[leak.line] = line_of(grid.comm, amounts)
        parts[leak.line] = -lines[leak.line].net
    lines |= {f"well {number}": well for number, well in enumerate(wells)}
    rates = tuple(well.net for well in wells)
    return Budget(parts, rates, source, reaction, stored=stored, lines=lines)


def line_of(comm: Any, outflows: np.ndarray) -> Line:
    """From the signed outflows of its places on this rank."""
    return Line(*(global_sum(comm, np.maximum(sign * outflows, 0)) for sign in (-1, 1)))


def condition_rows(equation: Equation) -> dict[str, np.ndarray]:
    """For each line of a budget that facets have, a mask of the rows of `grid.boundary`."""
    found: dict[str, np.ndarray] = {}
    for side in equation.sides:
        if not side.inert:
            found[side.line] = found.get(side.line, False) | side.facets
    return found


def _parts(equation: Equation, outflows: np.ndarray, rows: np.ndarray) -> Outflows:
    domain, grid, parts = equation.domain, equation.domain.grid, Outflows()
    tags = domain.facet_values[grid.boundary.cells, grid.boundary.sides]
    listed, rows = {side.line for side in equation.sides if side.kind}, rows & equation.outlets
    conditions, every = condition_rows(equation), [*domain.present(grid.dim - 1), UNTAGGED]
    # For each tag and condition, the number of its rows and their outflow.
    table, places = np.zeros((2, len(every), len(conditions))), np.searchsorted(every[:-1], tags)
    places[tags == UNTAGGED] = len(every) - 1
    for column, mask in enumerate(conditions.values()):
        for sums, amounts in zip(table, (np.ones(len(rows)), outflows)):
            sums[:, column] = np.bincount(places[mask & rows], amounts[mask & rows], len(every))
    for tag, counts, flows in zip(every, *grid.comm.allreduce(table)):
        found = {
            name: flow for name, count, flow in zip(conditions, counts, flows.tolist()) if count
        }
        part = " and ".join(domain.names_of(tag, grid.dim - 1)) or tag
        part = "other" if tag == UNTAGGED else part
        if len(listed.intersection(found)) > 1:
            parts.update({f"{part}: {name}": flow for name, flow in found.items()})
        elif found:
            parts[part] = sum(found.values())
    return parts


def _well_rates(equation: Equation, means: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
    """For each well, what it adds in those of its cells that lie in a mask."""
    found = []
    for well, place in zip(equation.wells, equation.footprints):
        supply, uptake = equation.exchanges(well)
        rates = place.rates.sum(axis=1) * (supply - uptake * means[place.cells])
        found.append(rates[cells[place.cells]])
    return found


def split_sources(
    equation: Equation,
    produced: float,
    means: np.ndarray,
    stored: float,
    u: Expr,
    cells: np.ndarray,
) -> tuple[list[Line], float, float, np.ndarray]:
    """The wells, the source, the reaction and the (leak, cell) leakage; see `make_budget`.

    The scheme has one sum for all of them. One entry takes what the others leave of it.
    """
    grid, leaks = equation.domain.grid, equation.leaks
    wells = [line_of(grid.comm, -rates) for rates in _well_rates(equation, means, cells)]
    net = global_sum(grid.comm, produced) + stored - sum(well.net for well in wells)
    volumes = grid.volumes * cells

    def amounts(density: Expr) -> np.ndarray:
        return true_means(grid, density, _RULE) * volumes

    rest = "reaction" if equation.advective or not is_zero(equation.reaction) else "source"
    if leaks and not equation.advective:
        rest = leaks[0].rest
    leaked = np.zeros((len(leaks), grid.count))
    for row, leak in zip(leaked, leaks):
        if u is None:
            row[:] = amounts(leak.transfer) * means - amounts(leak.supply)
        else:
            row[:] = amounts(leak.outflow(u))
    net += global_sum(grid.comm, leaked) if leaks else 0.0
    if rest == "source" and not is_zero(equation.source):
        return wells, net, 0.0, leaked
    given = equation.source - sum(leak.supply for leak in leaks)
    source = global_sum(grid.comm, amounts(given))
    if rest != "leakage":
        return wells, source, source - net, leaked
    if gross := global_sum(grid.comm, np.abs(leaked)):
        return wells, source, 0.0, leaked + (source - net) * np.abs(leaked) / gross
    return wells, net if source else 0.0, 0.0, leaked


def with_neighbours(
    budget: Budget, equation: Equation, region: Selector, fluxes: np.ndarray
) -> Budget:
    """A region's budget with what it exchanges with the other cells, by their tags.

    Args:
        fluxes: (cell, side) Outflows.
    """
    domain, grid = equation.domain, equation.domain.grid
    inside = domain.region(region)
    passing = grid.passing(fluxes, grid.leaving(fluxes))
    tags, within = (
        grid.across(values[:, None]) for values in (domain.cell_values, inside.astype(np.int32))
    )
    border = inside[:, None] & (within == 0) & (grid.neighbours >= 0)
    lines = {}
    for tag in [*domain.present(grid.dim), UNTAGGED]:
        if global_any(grid.comm, facets := border & (tags == tag)):
            name = " and ".join(domain.names_of(tag, grid.dim)) or tag
            name = "untagged cells" if tag == UNTAGGED else f"region {name}"
            lines[name] = line_of(grid.comm, passing[facets])
    outflows = Outflows(budget.outflows | {name: -line.net for name, line in lines.items()})
    return replace(budget, outflows=outflows, lines=budget.lines | lines)
