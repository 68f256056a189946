"""From an estimate to the next mesh: what to aim at, and how to stay below `max_dofs`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.adaptivity import limits
from fvfenicsx.adaptivity.grading import Graded, choose_depths, grade, least_followed
from fvfenicsx.adaptivity.history import Level
from fvfenicsx.adaptivity.marking import Errors, Marking, read_errors
from fvfenicsx.adaptivity.predictive import Forecast, Predictive, next_aim
from fvfenicsx.adaptivity.refining import MeshState, bisect_cells, settle
from fvfenicsx.adaptivity.singularities import Singularities, find_singularities, patch_errors
from fvfenicsx.adaptivity.stopping import NOTHING_MARKED, SMALLEST_CELLS, Limit, Stop, too_many
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.drafts import Draft, finish_draft, start_draft
from fvfenicsx.mesh.lagrange import count_unknowns
from fvfenicsx.parallel import global_any, global_norm, global_sum, together

# The share of the room below `max_dofs` that the first try aims at, and that a further try does.
# Conformity adds cells beyond the marked ones, and a mesh that is too large is wasted work.
_FIRST_TRY, _RETRY = 0.95, 0.9
# A mesh that grows by less is not worth a level.
_LEAST_GROWTH = 1.05
# A level costs as much however few cells it adds, so it marks for at least this growth, by
# dimension. Conformity makes that 10 to 20%, which is cheap beside a second miss of the tolerance.
_WORTHWHILE_GROWTH = {2: 1.08, 3: 1.03}
# What the cells away from singular edges keep of a level's squared error, whatever the edges leave.
_SMOOTH_SHARE = 0.1
# They make up for singular points whose share lies between these. Beyond the second, a further
# level of grading is cheaper.
_NEGLIGIBLE_SHARE, _POINT_SHARE = 0.02, 0.4


@dataclass(frozen=True)
class Plan:
    """What the next mesh should achieve.

    Attributes:
        errors: For the `marking`, with 0 on the cells that cannot be split.
        headroom: How often the edges of each cell may still be halved.
        singularities: Toward which the mesh is graded, ahead of a `Predictive` marking.
        error: The estimate's, for the next level to be compared with.
        efficiency: The share of the last level's predicted gain that came true.
    """

    state: MeshState
    marking: Marking
    errors: Errors
    headroom: np.ndarray
    singularities: Singularities | None = None
    error: float = 0.0
    efficiency: float = 1.0

    def mark(self, growth: float) -> tuple[Draft, np.ndarray, Forecast | None]:
        """The graded mesh, and how often to bisect its cells for at most `growth` times as many."""
        domain, errors = self.state.equation.domain, replace(self.errors, growth=growth)
        found, comm = self.singularities, errors.comm
        if found is None:
            draft = start_draft(domain)
            return draft, self._bisections(draft, errors), None
        aim = next_aim(errors, found.order(errors), self.efficiency)
        depths = choose_depths(domain.grid, found, errors, self.headroom, aim)
        graded = grade(domain, found, errors, depths)
        total, at_edges = (
            global_norm(comm, s) for s in (errors.sizes, graded.sizes[graded.at_edge])
        )
        rest = replace(errors, sizes=np.where(graded.at_edge, 0, graded.sizes))
        if found.edges is None:
            aim = next_aim(rest, errors.degree, self.efficiency)
        grown = global_sum(comm, len(graded.sizes)) / domain.grid.total
        rest = replace(
            rest,
            growth=growth / grown,
            least_growth=_WORTHWHILE_GROWTH[errors.dim] / grown,
            aim=float(np.sqrt(max(aim**2 - at_edges**2, _SMOOTH_SHARE * aim**2))),
        )
        bisections, left = self._around_points(graded, rest)
        reduction = np.hypot(left, at_edges) / total if total else 1.0
        return graded.draft, bisections, Forecast(self.error, reduction)

    def _around_points(self, graded: Graded, errors: Errors) -> tuple[np.ndarray, float]:
        """The bisections, and the error that they should leave.

        The marking takes cells at a singular point for smooth. The others make up for that.
        """
        comm, at_point = errors.comm, np.isfinite(graded.point_rates)
        rates = np.where(at_point, graded.point_rates, 2 * errors.degree)
        bisections = self._bisections(graded.draft, errors)

        def left(cells: np.ndarray | slice) -> float:
            halvings = bisections[cells] / errors.dim
            return global_norm(comm, errors.sizes[cells] * 2 ** (-rates[cells] * halvings / 2))

        if errors.aim and (stays := left(at_point)) ** 2 > _NEGLIGIBLE_SHARE * errors.aim**2:
            aim = np.sqrt(max(errors.aim**2 - stays**2, (1 - _POINT_SHARE) * errors.aim**2))
            others = replace(errors, sizes=np.where(at_point, 0, errors.sizes), aim=float(aim))
            bisections = np.where(at_point, bisections, self._bisections(graded.draft, others))
        return bisections, left(slice(None))

    def _bisections(self, draft: Draft, errors: Errors) -> np.ndarray:
        with together(errors.comm):
            bisections = self.marking.bisections(errors)
        headroom = self.headroom[draft.ancestors] - draft.bisections / errors.dim
        return np.minimum(bisections, errors.dim * np.ceil(np.maximum(headroom, 0)))


def observed_order(estimate: Estimate, history: Sequence[Level]) -> float:
    """The estimate's `order`; or the last step's, where a value's own error is most of `error`.

    With upwinding that error is of first order, while the interval's width is of second.
    """
    if len(history) < 2 or estimate.error <= 2 * estimate.total:
        return estimate.order
    before, last = history[-2:]
    if not before.error or last.dofs <= before.dofs:
        return estimate.order
    dim = estimate.indicators.function_space.mesh.topology.dim
    order = dim * np.log(before.error / estimate.error) / np.log(last.dofs / before.dofs)
    return float(np.clip(order, 1, estimate.order))


def plan_refinement(
    state: MeshState, estimate: Estimate, tolerance: float | None, marking: Marking, degree: int = 1
) -> Plan | Stop:
    """Aim at a tolerance with the cells that can still be split."""
    grid = state.equation.domain.grid
    headroom = limits.headroom(grid, estimate.singular)
    errors = _reducible(read_errors(estimate, tolerance), headroom > 0, estimate)
    if isinstance(errors, Stop):
        return errors
    errors = replace(errors, degree=degree)
    if not isinstance(marking, Predictive):
        return Plan(state, marking, errors, headroom)
    patches, least = patch_errors(grid, errors), least_followed(grid, errors)
    found = find_singularities(state.equation, errors, patches, state.patches, least)
    compared = state.forecast if state.patches else None
    efficiency = compared.efficiency(estimate.error, estimate.order) if compared else 1.0
    state = replace(state, patches=patches)
    return Plan(state, marking, errors, headroom, found, estimate.error, efficiency)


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
            return SMALLEST_CELLS
        target = target if estimate.singular else float(np.sqrt(target**2 - frozen**2))
    if not estimate.resolved and target is not None:
        target = min(target, left / 2)
    return replace(errors, sizes=sizes, target=target)


def refine_within(
    plan: Plan, dofs: int, max_dofs: int, scheme: object, *, ghosted: bool
) -> MeshState | Stop:
    """Mark and refine a mesh with `dofs` unknowns; if that exceeds `max_dofs`, retry with fewer."""
    grid, room = plan.state.equation.domain.grid, max_dofs / dofs
    growth, degree = _FIRST_TRY * room, plan.errors.degree
    on_cells = dofs == grid.total and dofs != count_unknowns(grid, degree)
    tried: list[float] = []

    def size(domain: Domain) -> int:
        return domain.grid.total if on_cells else count_unknowns(domain.grid, degree)

    while growth > _LEAST_GROWTH:
        draft, bisections, forecast = plan.mark(growth)
        if draft.mesh is grid.mesh and not global_any(grid.comm, bisections):
            if tried:
                break
            return NOTHING_MARKED
        marked = global_sum(grid.comm, 2.0**bisections)
        if marked in tried:
            break
        domain, nesting = finish_draft(bisect_cells(draft, bisections, ghosted=ghosted))
        if (unknowns := size(domain)) <= max_dofs:
            state = replace(plan.state, forecast=forecast)
            state = settle(state, domain, nesting, ghosted=ghosted, scheme=scheme)
            if (unknowns := size(state.equation.domain)) <= max_dofs:
                return state
        tried.append(marked)
        growth = min(growth, unknowns / dofs) * _RETRY * max_dofs / unknowns
    return too_many(max_dofs)
