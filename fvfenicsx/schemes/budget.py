"""A solution's mass budget."""

from dataclasses import dataclass, field

import numpy as np

from fvfenicsx.expressions.structure import is_zero
from fvfenicsx.mesh.domain import UNTAGGED, Key
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.means import true_means


@dataclass(frozen=True, repr=False)
class Budget:
    """Where the conserved quantity comes from and where it goes.

    Attributes:
        outflows: By the name or tag of each boundary part, and for the "other" facets.
        wells: What each well adds, in the order of the problem's wells.
        source: What `f` adds.
        reaction: What `c u` removes; for convection as `b . grad u`, less `u div(b)`.
        stored: What goes into storage. For a whole run all entries are amounts, and else rates.
    """

    outflows: dict[Key, float]
    wells: tuple[float, ...]
    source: float
    reaction: float
    stored: float = field(default=0.0, kw_only=True)

    @property
    def defect(self) -> float:
        """What is unaccounted for: solver error and round-off."""
        gained = self.source + sum(self.wells) - self.reaction - sum(self.outflows.values())
        return gained - self.stored

    def entries(self) -> np.ndarray:
        """All of its numbers."""
        flows = self.outflows.values()
        return np.array([*flows, *self.wells, self.source, self.reaction, self.stored])

    def with_entries(self, entries: np.ndarray) -> "Budget":
        """A budget with the same lines and other numbers."""
        *rest, source, reaction, stored = entries.tolist()
        wells = tuple(rest[len(self.outflows) :])
        return Budget(dict(zip(self.outflows, rest)), wells, source, reaction, stored=stored)

    def __repr__(self) -> str:
        rows = {f"through {part}": -flow for part, flow in self.outflows.items()}
        rows |= {f"well {number}": rate for number, rate in enumerate(self.wells)}
        rows |= {"source": self.source, "reaction": -self.reaction}
        rows |= {"from storage": -self.stored} if self.stored else {}
        rows["sum"] = self.defect
        lines = [f"  {name:<24}{amount + 0.0:14.6e}" for name, amount in rows.items()]
        return "\n".join(["Budget (gains are positive)", *lines])


def make_budget(
    equation: Equation,
    outflows: np.ndarray,
    produced: float,
    means: np.ndarray,
    stored: float = 0.0,
) -> Budget:
    """Split a scheme's own amounts.

    Args:
        outflows: For each boundary facet.
        produced: The scheme's sum of all sources and reactions on this rank.
        means: The value of the solution that a reaction sees in each cell.
        stored: The rate of storage on all ranks, if `produced` has lost that. The equation's
            source has not.
    """
    domain, grid = equation.domain, equation.domain.grid
    tags = domain.facet_values[grid.boundary.cells, grid.boundary.sides]
    parts: dict[Key, float] = {}
    for tag in domain.present(grid.dim - 1):
        if global_any(grid.comm, (tags == tag) & equation.outlets):
            parts[" and ".join(domain.names_of(tag, grid.dim - 1)) or tag] = global_sum(
                grid.comm, outflows[tags == tag]
            )
    if global_any(grid.comm, tags == UNTAGGED):
        parts["other"] = global_sum(grid.comm, outflows[tags == UNTAGGED])
    wells = []
    for well, place in zip(equation.wells, equation.footprints):
        supply, uptake = equation.exchanges(well)
        wells.append(
            global_sum(grid.comm, place.rates.sum(axis=1) * (supply - uptake * means[place.cells]))
        )
    # The scheme has one sum for f - c u; without a reaction, all of it is the source.
    source = net = global_sum(grid.comm, produced) + stored - sum(wells)
    if equation.advective or not is_zero(equation.reaction) or is_zero(equation.source):
        source = global_sum(grid.comm, true_means(grid, equation.source, 6) * grid.volumes)
    return Budget(parts, tuple(wells), source, source - net, stored=stored)
