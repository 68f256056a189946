"""From an estimate to the next mesh: what to aim at, and how to stay below `max_dofs`."""

from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.adaptivity import limits
from fvfenicsx.adaptivity.marking import Errors, Marking, read_errors
from fvfenicsx.adaptivity.predictive import Predictive
from fvfenicsx.adaptivity.refining import MeshState, bisect_cells, grade
from fvfenicsx.adaptivity.singularities import singular_depths
from fvfenicsx.adaptivity.stopping import Limit, Stop
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.parallel import global_any, global_norm, together

# The share of the room below `max_dofs` that the first try aims at, and that a further try does.
# Conformity adds cells beyond the marked ones, and a mesh that is too large is wasted work.
_FIRST_TRY, _RETRY = 0.95, 0.9
# A mesh that grows by less is not worth a level.
_LEAST_GROWTH = 1.05


@dataclass(frozen=True)
class Plan:
    """What the next mesh should achieve.

    Attributes:
        errors: For the `marking`, with 0 on the cells that cannot be split.
        headroom: How often the edges of each cell may still be halved.
        depths: How often to halve the edges at each node, ahead of the marking.
    """

    state: MeshState
    marking: Marking
    errors: Errors
    headroom: np.ndarray
    depths: np.ndarray

    def mark(self, growth: float) -> np.ndarray:
        """How often to bisect each cell, for at most `growth` times the cells."""
        with together(self.errors.comm):
            bisections = self.marking.bisections(replace(self.errors, growth=growth))
        return np.minimum(bisections, self.errors.dim * np.ceil(np.maximum(self.headroom, 0)))


def plan_refinement(
    state: MeshState, estimate: Estimate, tolerance: float | None, marking: Marking
) -> Plan | Stop:
    """Aim at a tolerance with the cells that can still be split."""
    grid = state.equation.domain.grid
    headroom = limits.headroom(grid, estimate.singular)
    errors = _reducible(read_errors(estimate, tolerance), headroom > 0, estimate)
    if isinstance(errors, Stop):
        return errors
    depths = np.zeros(grid.nodes.size)
    if isinstance(marking, Predictive):
        depths, patches = singular_depths(grid, errors, state.patches, headroom)
        state = replace(state, patches=patches)
    return Plan(state, marking, errors, headroom, depths)


def _reducible(errors: Errors, splittable: np.ndarray, estimate: Estimate) -> Errors | Stop:
    """The errors of the splittable cells, with what the others leave of the target."""
    sizes, target = np.where(splittable, errors.sizes, 0), errors.target
    left, whole = global_norm(errors.comm, sizes), global_norm(errors.comm, errors.sizes)
    if left < whole and target is not None:
        frozen = np.sqrt(whole**2 - left**2)
        if estimate.singular and left <= target:
            reason = f"the tolerance is met except at a singularity: {estimate.reason}"
            return Stop(Limit.SINGULARITY, reason)
        if not estimate.singular and frozen >= target:
            reason = "the cells with the largest errors are as small as round-off allows"
            return Stop(Limit.CELL_SIZE, reason)
        target = target if estimate.singular else float(np.sqrt(target**2 - frozen**2))
    if not estimate.resolved and target is not None:
        target = min(target, left / 2)
    return replace(errors, sizes=sizes, target=target)


def refine_within(plan: Plan, dofs: int, max_dofs: int, *, ghosted: bool) -> MeshState | Stop:
    """Mark and refine a mesh with `dofs` unknowns; if that exceeds `max_dofs`, retry with fewer."""
    grid, room = plan.state.equation.domain.grid, max_dofs / dofs
    growth, previous = _FIRST_TRY * room, None
    while growth > _LEAST_GROWTH:
        bisections = plan.mark(growth)
        if not global_any(grid.comm, bisections):
            return Stop(Limit.NOTHING_MARKED, "the marking chose no cell")
        if previous is not None and not global_any(grid.comm, bisections != previous):
            break
        finer = bisect_cells(*grade(plan.state, bisections, plan.depths), ghosted=ghosted)
        new = finer.equation.domain.grid
        grown = new.total / grid.total if dofs == grid.total else new.nodes.total / grid.nodes.total
        if grown <= room:
            return finer
        growth, previous = min(growth, grown) * _RETRY * room / grown, bisections
    reason = f"a finer mesh would have more than max_dofs = {max_dofs:,.0f} unknowns"
    return Stop(Limit.MAX_DOFS, reason)
