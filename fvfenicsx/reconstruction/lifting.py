"""A function w that equals `g - u_h` on the Dirichlet boundary, and bounds on its size.

w is the sum of three kinds of part; `docs/estimators.md` derives their energies.

- The P2 interpolant of `g - u_h`, with 0 at all other nodes.
- For an edge from a to b, with the rest r along it, `l_b G(1 - l_a)` from each end, in all cells
  around the edge, where `G(s) = (1 - s) r(s) / s`.
- In 3D, what is then left on a facet, scaled down to 0 at the opposite vertex.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import Sampler, on_boundary, on_cells
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.continuity import NEGLIGIBLE, dirichlet_jumps
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import Halo, global_any, global_max, middle_of
from fvfenicsx.ranges.jumps import ROUND_OFF
from fvfenicsx.ranges.limits import facet_limits
from fvfenicsx.ranges.pieces import boundary_of
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.reconstruction.traces import Traces, bound_traces

# Of the interpolant that stands in for data that is not interpreted. It serves only the indicators.
_STAND_IN_DEGREE = 4
_NODAL_ROUND_OFF = 1e-14  # of a tabulated basis of high degree, over the function's size


@dataclass(frozen=True)
class Lifting:
    """Bounds on w, for each cell.

    Attributes:
        energy: On `|||w|||`.
        height: On `|w|`.
        rough_energy, rough_height: The same, for w less its P2 part.
        unbounded: A mask of the cells where the data could not be enclosed, so that these are
            only sampled values.
        nodes, edges: The P2 part: the coefficients of `l_a` and of `l_a l_b`.
        continuous: Whether the Dirichlet data is, so that w exists.
    """

    energy: np.ndarray
    height: np.ndarray
    rough_energy: np.ndarray
    rough_height: np.ndarray
    unbounded: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    continuous: bool


@dataclass(frozen=True)
class _Data:
    """One condition's g on its `rows` of `grid.boundary`.

    Attributes:
        degree: On a cell; infinite if g is no polynomial.
        enclosed: Whether g is the user's data, and no interpolant of it.
    """

    g: Expr
    rows: np.ndarray
    degree: float
    enclosed: bool = True


def lift(
    equation: Equation, u: Expr, material: Material, boundary: BoundaryLoads, scale: float = 0
) -> Lifting:
    """Lift the Dirichlet error of a continuous function `u`.

    Args:
        scale: The size of the solution, if `u` is not that.
    """
    grid, rows = equation.domain.grid, equation.dirichlet
    edges, halo = grid.entities(1)
    data = [_interpreted(grid, side.data[0], side.facets) for side in equation.dirichlet_sides]
    values, errors, slack = _at_nodes(equation, data, u)
    first, second = simplex.edges(grid.dim - 1).T
    vertices, middles = errors[:, : grid.dim], errors[:, grid.dim :]
    middles = 4 * middles - 2 * (vertices[:, first] + vertices[:, second])
    if degree_of(u) == 1:
        for side in data:
            middles[side.rows] *= side.degree > 1

    nodes, links = grid.boundary.nodes[rows], grid.boundary_edges[rows]
    on_nodes, jump = _agree(grid, grid.nodes, nodes, vertices[rows], slack[rows])
    on_edges = _agree(grid, halo, links, middles[rows], 0.0)[0]
    offset, unbounded = middle_of(grid.comm, values[rows]), np.zeros(grid.count, bool)
    if any(side.degree > 1 for side in data):
        jumps = dirichlet_jumps(grid, [(side.g - offset, side.rows) for side in data])
        jump = max(jump, global_max(grid.comm, jumps.sizes))
        unbounded[grid.boundary.cells[jumps.unresolved]] = True
    spread = 2 * global_max(grid.comm, values[rows] - offset)
    size = max(abs(offset) + spread, _size_nearby(grid, data), scale)
    noise = ROUND_OFF * max(size, global_max(grid.comm, np.abs(u.x.array)))

    energy, height, rough_energy, rough_height = np.zeros((4, grid.count))
    rough = [s for s in data if max(s.degree, degree_of(u)) > 2 and not _is_met(grid, s, u)]
    if rough:
        traces = _traces(equation, rough, u, material, vertices, middles)
        rough_energy, rough_height = _rough_norms(grid, material, traces)
        flagged = halo.flag(grid.boundary_edges[traces.unbounded])
        unbounded |= flagged[edges].any(axis=1)

    touched = (on_nodes != 0).take(grid.cells) @ np.ones(grid.dim + 1, bool)
    touched |= (on_edges != 0).take(edges) @ np.ones(edges.shape[1], bool)
    cells = np.flatnonzero(touched | (rough_height > 0) | (rough_energy > 0))
    vertex, middle = on_nodes[grid.cells[cells]], on_edges[edges[cells]]
    smooth = squared_norms(
        grid, p2_gradients(grid, cells, vertex, middle), material.diffusion[cells], cells
    )
    # The products l_a l_b sum to at most d / (2 d + 2).
    bubble = np.abs(middle).max(axis=1) * grid.dim / (2 * grid.dim + 2)
    height[cells] = np.abs(vertex).max(axis=1) + bubble + rough_height[cells]

    stiffest, gradient = np.sqrt(material.stiffest[cells]), rough_energy[cells]
    mass = np.maximum(material.most_decay[cells], 0) * grid.volumes[cells]
    mass += grid.per_cell(np.maximum(boundary.most_weight, 0) * grid.boundary.areas)[cells]
    rough_energy[cells] = np.hypot(stiffest * gradient, np.sqrt(mass) * rough_height[cells])
    energy[cells] = np.hypot(stiffest * (np.sqrt(smooth) + gradient), np.sqrt(mass) * height[cells])
    continuous = jump <= noise + NEGLIGIBLE * spread
    return Lifting(
        energy, height, rough_energy, rough_height, unbounded, on_nodes, on_edges, continuous
    )


def p2_gradients(
    grid: Grid, cells: np.ndarray | slice, vertex: np.ndarray, middle: np.ndarray
) -> np.ndarray:
    """(cell, vertex, d) The gradient of `sum of vertex_a l_a + sum of middle_ab l_a l_b`."""
    first, second = simplex.edges(grid.dim).T
    table = np.repeat((vertex - vertex[:, :1])[:, None], grid.dim + 1, axis=1)
    table[:, first, second] += middle
    table[:, second, first] += middle
    return table @ grid.gradients[cells]


def _interpreted(grid: Grid, g: Expr, rows: np.ndarray) -> _Data:
    if not ufl.domain.extract_domains(g):
        return _Data(g, rows, 0)
    try:
        return _Data(g, rows, Program(grid, [g]).degrees[0])
    except NotImplementedError:
        points = simplex.barycentric(simplex.lagrange(grid.dim, _STAND_IN_DEGREE).points)
        values = on_cells(grid, _in_cells(grid, g), points)
        return _Data(grid.discontinuous(values, _STAND_IN_DEGREE), rows, _STAND_IN_DEGREE, False)


def _is_met(grid: Grid, side: _Data, u: Expr) -> bool:
    """Whether g is a polynomial that `u` equals, up to the round-off of its values."""
    if side.degree > degree_of(u) or not side.enclosed:
        return False
    points = simplex.barycentric(simplex.lagrange(grid.dim - 1, degree_of(u)).points)
    found = Sampler(grid, {"g": ufl.as_ufl(side.g), "u": u}, points)(
        *grid.boundary.facets(side.rows)
    )
    noise = _NODAL_ROUND_OFF * global_max(grid.comm, np.abs(u.x.array))
    return global_max(grid.comm, np.abs(found["g"] - found["u"])) <= noise


def _in_cells(grid: Grid, g: Expr) -> Expr:
    return ufl.replace(g, {ufl.FacetNormal(grid.mesh): ufl.zero(grid.dim)})


def _size_nearby(grid: Grid, data: list[_Data]) -> float:
    """Data that vanishes on the boundary does so only up to the round-off of its size nearby."""
    size = 0.0
    for side in data:
        if side.degree:
            sampler = Sampler(grid, {"g": _in_cells(grid, side.g)}, simplex.centre(grid.dim))
            nearby = sampler(grid.boundary.cells[side.rows])["g"]
            size = np.abs(nearby[np.isfinite(nearby)]).max(initial=size)
    return global_max(grid.comm, size)


def _at_nodes(
    equation: Equation, data: list[_Data], u: Expr
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(boundary facet, node) g and `g - u` at the P2 nodes, and g's round-off at the vertices."""
    grid = equation.domain.grid
    corners = np.eye(grid.dim)
    points = np.vstack([corners, corners[simplex.edges(grid.dim - 1)].mean(axis=1)])
    values, own, slack = np.zeros((3, len(grid.boundary.cells), len(points)))
    for side in data:
        facets = boundary_of(grid, side.rows)
        values[side.rows], slack[side.rows] = facet_limits(facets, side.g, points)
    if global_any(grid.comm, ~np.isfinite(values)):
        raise undefined_data(equation)
    rows = equation.dirichlet
    if degree_of(u) == 1:
        dofs = u.function_space.dofmap.list[grid.boundary.cells[:, None], grid.boundary.corners]
        own[rows] = u.x.array[dofs[rows]] @ points.T
    else:
        own[rows] = on_boundary(grid, u, points, rows)
    return values, values - own, slack[:, : grid.dim]


def _agree(
    grid: Grid, halo: Halo, entities: np.ndarray, values: np.ndarray, slack: np.ndarray | float
) -> tuple[np.ndarray, float]:
    """One value for each entity from those of its facets, and the most by which they differ."""
    bounds = np.stack([values, -values, values - slack, -values - slack], axis=2)
    extremes = halo.largest(entities, bounds, -np.inf)
    listed = np.flatnonzero(extremes[:, 0] > -np.inf)
    result = np.zeros(halo.size)
    result[listed] = (extremes[listed, 0] - extremes[listed, 1]) / 2
    return result, global_max(grid.comm, extremes[listed, 2:].sum(axis=1))


def _traces(
    equation: Equation,
    data: list[_Data],
    u: Expr,
    material: Material,
    vertices: np.ndarray,
    middles: np.ndarray,
) -> Traces:
    """For all rows of `grid.boundary`; 0 on those that have none of the data."""
    grid, outer = equation.domain.grid, equation.domain.grid.boundary
    shape = middles.shape
    none = np.zeros(len(middles), bool)
    traces = Traces(np.zeros((*shape, 2, 2)), np.zeros(shape), 0.0 * none, 0.0 * none, none)
    for side in data:
        # The bounds are found with the vertices in the cell's order, which no rank changes.
        rows, pairs = np.flatnonzero(side.rows)[:, None], simplex.edges(grid.dim - 1)
        order, cells = np.argsort(outer.corners[side.rows], axis=1), outer.cells[side.rows]
        corners = outer.corners[rows, order]
        links = order if grid.dim == 3 else np.zeros_like(rows)  # edge k is opposite vertex k
        facets = replace(boundary_of(grid, side.rows), frames=np.eye(grid.dim + 1)[corners])
        arms = _arms(grid, material, cells, corners)
        found = bound_traces(facets, side.g, u, vertices[rows, order], middles[rows, links], arms)
        turned = (order[:, pairs[:, 0]] > order[:, pairs[:, 1]])[:, :, None, None]
        traces.moments[rows, links] = np.where(turned, found.moments[:, :, ::-1], found.moments)
        traces.heights[rows, links] = found.heights
        traces.energies[side.rows], traces.peaks[side.rows] = found.energies, found.peaks
        traces.unbounded[side.rows] = found.unbounded | (not side.enclosed)
    if global_any(grid.comm, ~np.isfinite(traces.heights.sum(axis=1) + traces.peaks)):
        raise undefined_data(equation)
    return traces


def _arms(grid: Grid, material: Material, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(cell, corner, d) Vectors whose products are the entries of the stiffness matrix."""
    roots = np.linalg.cholesky(material.diffusion[cells] * grid.volumes[cells, None, None])
    return grid.gradients[cells[:, None], corners] @ roots


def _rough_norms(grid: Grid, material: Material, traces: Traces) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the sums of the gradient norms and of the heights of the parts beyond P2."""
    dim, (edges, halo), links = grid.dim, grid.entities(1), grid.boundary_edges
    listed = np.flatnonzero(halo.flag(links))
    table, rows = np.zeros((len(listed) + 1, 2, 2)), np.full(halo.size, -1)
    for index in np.ndindex(2, 2):  # the end of lower global number is first
        table[(slice(-1), *index)] = halo.largest(links, traces.moments[(..., *index)])[listed]
    rows[listed] = np.arange(len(listed))
    heights = halo.largest(links, traces.heights)[edges].sum(axis=1)
    cells, energies = np.flatnonzero(heights), np.zeros(grid.count)
    arms = _arms(grid, material, cells, np.arange(dim + 1))
    stiffness = arms @ arms.transpose(0, 2, 1)
    numbers = grid.nodes.global_indices()[grid.cells[cells]]
    for edge, ends in enumerate(simplex.edges(dim)):
        for a, b in (ends, ends[::-1]):
            found = table[rows[edges[cells, edge]], (numbers[:, a] > numbers[:, b]).astype(int)]
            # A negative weight would need a lower bound on its moment, and 0 is one.
            energy = found[:, 0] * np.maximum(stiffness[:, b, b] + stiffness[:, a, b], 0)
            energy += found[:, 1] * stiffness[:, a, a] * 2 / (dim * (dim + 1))
            energies[cells] += np.sqrt(energy)
    return energies + grid.per_cell(traces.energies), heights + grid.per_cell(traces.peaks)
