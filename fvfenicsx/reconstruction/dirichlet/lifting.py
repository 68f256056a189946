"""A function w that equals `g - u_h` on the Dirichlet boundary, and bounds on its size.

w is the sum of four kinds of part; `docs/estimators.md` derives their energies.

- If `u_h` has degree 2 or more, an interpolant of `g - u_h` of higher degree and low energy.
- The P2 interpolant of what is left, with 0 at all other nodes.
- For an edge from a to b, with the rest r along it, `l_b G(1 - l_a)` from each end, in all cells
  around the edge, where `G(s) = (1 - s) r(s) / s`.
- In 3D, what is then left on a facet, scaled down to 0 at the opposite vertex.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import Sampler, on_boundary, on_cells
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.continuity import NEGLIGIBLE, dirichlet_jumps
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import Halo, global_any, global_max, middle_of
from fvfenicsx.ranges.jumps import ROUND_OFF
from fvfenicsx.ranges.limits import facet_limits
from fvfenicsx.ranges.pieces import Simplices, boundary_of
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.dirichlet.extension import Polynomial, lower_energy
from fvfenicsx.reconstruction.dirichlet.traces import Traces, bound_traces
from fvfenicsx.reconstruction.material import Material

# Of the interpolant that stands in for data that is not interpreted. It serves only the indicators.
_STAND_IN_DEGREE = 4
# Above degree 1, the interpolant has this many degrees more than u. The energy of the other parts
# is far from the least, and each degree makes them ten times smaller on a coarse mesh.
_EXTRA_DEGREE = 2
_NODAL_ROUND_OFF = 1e-14  # of a tabulated basis of high degree, over the function's size


@dataclass(frozen=True)
class Sizes:
    """Bounds on the L2 norms of a function w.

    Attributes:
        gradients, norms: For each cell, of `A^(1/2) grad w` and of w.
        boundary_norms: Of w on each row of `grid.boundary`.
    """

    gradients: np.ndarray
    norms: np.ndarray
    boundary_norms: np.ndarray

    def energy(self, grid: Grid, material: Material, boundary: BoundaryLoads) -> np.ndarray:
        """For each cell, a bound on `|||w|||`."""
        squares = self.gradients**2 + np.maximum(material.most_decay, 0) * self.norms**2
        on_facets = np.maximum(boundary.most_weight, 0) * self.boundary_norms**2
        return np.sqrt(squares + grid.per_cell(on_facets))


@dataclass(frozen=True)
class Lifting:
    """w, as a `polynomial` and bounds on the rest.

    Attributes:
        energy, sizes: Bounds on `|||w|||` in each cell, and on its terms.
        rough_energy, rough_sizes: The same, for w less the `polynomial`.
        nodes, edges: The P2 part, which at degree 1 is the `polynomial`: the coefficients of `l_a`
            and of `l_a l_b`.
        unbounded: A mask of the cells where the data could not be enclosed, so that the bounds are
            only sampled values.
        continuous: Whether the Dirichlet data is, so that w exists.
    """

    energy: np.ndarray
    rough_energy: np.ndarray
    sizes: Sizes
    rough_sizes: Sizes
    polynomial: Polynomial
    nodes: np.ndarray
    edges: np.ndarray
    unbounded: np.ndarray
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
    scale, higher, unmet = max(scale, global_max(grid.comm, np.abs(u.x.array))), None, data
    if degree_of(u) > 1:
        if not (unmet := [side for side in data if not _is_met(grid, side, u)]):
            return _nothing(grid)
        higher, u = _interpolate(equation, unmet, u, material, boundary)
        scale = max(scale, global_max(grid.comm, np.abs(u.x.array)))  # it may meet a missed peak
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
    allowed = NEGLIGIBLE * spread + ROUND_OFF * max(abs(offset) + spread, scale)
    continuous = jump <= allowed or jump <= allowed + ROUND_OFF * _size_nearby(grid, data)

    gradients, heights = np.zeros((2, grid.count))
    rough = [s for s in unmet if max(s.degree, degree_of(u)) > 2 and not _is_met(grid, s, u)]
    if rough:
        traces = _traces(equation, rough, u, material, vertices, middles)
        gradients, heights = _rough_norms(grid, material, traces)
        flagged = halo.flag(grid.boundary_edges[traces.unbounded])
        unbounded |= flagged[edges].any(axis=1)

    polynomial = _with_quadratic(grid, higher, on_nodes, on_edges)
    rest = Sizes(
        np.sqrt(material.stiffest) * gradients,
        heights * np.sqrt(grid.volumes),
        heights[grid.boundary.cells] * np.sqrt(grid.boundary.areas),
    )
    whole = _sizes_with(polynomial, rest, material)
    energy = whole.energy(grid, material, boundary)
    rough_energy = rest.energy(grid, material, boundary) if rough else gradients
    return Lifting(
        energy, rough_energy, whole, rest, polynomial, on_nodes, on_edges, unbounded, continuous
    )


def _nothing(grid: Grid) -> Lifting:
    """w = 0, for data that a continuous function meets."""
    none, nodes, edges = map(np.zeros, (grid.count, grid.nodes.size, grid.entities(1)[1].size))
    sizes = Sizes(none, none, np.zeros(len(grid.boundary.cells)))
    zero = Polynomial(grid, 0, np.zeros(0, int), np.zeros((0, 1)))
    return Lifting(none, none, sizes, sizes, zero, nodes, edges, none > 0, continuous=True)


def _interpolate(
    equation: Equation,
    data: list[_Data],
    u: Expr,
    material: Material,
    boundary: BoundaryLoads,
) -> tuple[Polynomial, fem.Function]:
    """A function of higher degree that interpolates `g - u` for some data, and its sum with u.

    It is 0 on the other Dirichlet facets. The sum is set only in the function's cells.
    """
    grid, degree = equation.domain.grid, degree_of(u) + _EXTRA_DEGREE
    unknowns, outer, others = Unknowns(grid, degree), grid.boundary, equation.dirichlet.copy()
    halo, total = unknowns.halo, fem.Function(unknowns.space)
    along = grid.nodes.flag(outer.nodes[equation.dirichlet])[grid.cells].any(axis=1)
    cells, dofs = np.flatnonzero(along), unknowns.cells[along]
    total.x.array[dofs] = Sampler(grid, {"u": u}, lagrange.nodes(grid.dim, degree))(cells)["u"]
    values = np.zeros(unknowns.boundary.shape)
    for side in data:
        facets = _in_cell_order(grid, side.rows)
        values[side.rows] = facet_limits(facets, side.g, lagrange.nodes(grid.dim - 1, degree))[0]
        others &= ~side.rows
    errors = np.nan_to_num(values - total.x.array[unknowns.boundary], posinf=0, neginf=0)
    given = equation.dirichlet & ~others
    start = _agree(grid, halo, unknowns.boundary[given], errors[given], 0.0)[0]
    start[halo.flag(unknowns.boundary[others])] = 0
    closed = unknowns.boundary[equation.dirichlet | (boundary.most_weight > 0)]
    free = ~halo.flag(np.concatenate([closed.ravel(), unknowns.cells[~along].ravel()]))
    # With convection the bound also holds the speed times the L2 norm of w.
    decay = np.maximum(material.most_decay, 0) + material.speed**2
    w = lower_energy(unknowns, cells, start, free, material.diffusion, decay)
    total.x.array[:] += w
    return Polynomial(grid, degree, cells, w[dofs]), total


def _with_quadratic(
    grid: Grid, higher: Polynomial | None, on_nodes: np.ndarray, on_edges: np.ndarray
) -> Polynomial:
    """Add the P2 function with these coefficients. The cells of `higher` hold its support."""
    edges = grid.entities(1)[0]
    if higher is None:
        touched = (on_nodes != 0).take(grid.cells) @ np.ones(grid.dim + 1, bool)
        touched |= (on_edges != 0).take(edges) @ np.ones(edges.shape[1], bool)
        higher = Polynomial(grid, 2, np.flatnonzero(touched), np.zeros(1))
    cells, points = higher.cells, lagrange.nodes(grid.dim, higher.degree)
    bubbles = points[:, simplex.edges(grid.dim)].prod(axis=2)
    values = on_nodes[grid.cells[cells]] @ points.T + on_edges[edges[cells]] @ bubbles.T
    return replace(higher, values=higher.values + values)


def _sizes_with(polynomial: Polynomial, rest: Sizes, material: Material) -> Sizes:
    cells, gradients, norms = polynomial.cells, rest.gradients.copy(), rest.norms.copy()
    own = polynomial.gradient_norms(material.diffusion)
    gradients[cells] += np.sqrt(material.stiffest[cells]) * own
    norms[cells] += polynomial.norms()
    return Sizes(gradients, norms, rest.boundary_norms + polynomial.boundary_norms())


def _in_cell_order(grid: Grid, rows: np.ndarray) -> Simplices:
    """Boundary facets with their vertices in their cell's order, which no rank changes."""
    corners = np.sort(grid.boundary.corners[rows], axis=1)
    return replace(boundary_of(grid, rows), frames=np.eye(grid.dim + 1)[corners])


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
        rows, pairs = np.flatnonzero(side.rows)[:, None], simplex.edges(grid.dim - 1)
        order, cells = np.argsort(outer.corners[side.rows], axis=1), outer.cells[side.rows]
        corners = outer.corners[rows, order]
        links = order if grid.dim == 3 else np.zeros_like(rows)  # edge k is opposite vertex k
        facets = _in_cell_order(grid, side.rows)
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
