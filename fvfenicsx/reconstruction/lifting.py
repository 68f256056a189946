"""A function w that equals `g - u_h` on the Dirichlet boundary, and bounds on its size.

w is the sum of three kinds of part; `docs/estimators.md` derives their energies.

- The P2 interpolant of `g - u_h`, with 0 at all other nodes.
- For an edge from a to b, with the rest r along it, `l_b G(1 - l_a)` from each end, in all cells
  around the edge, where `G(s) = (1 - s) r(s) / s`.
- In 3D, what is then left on a facet, scaled down to 0 at the opposite vertex.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import ufl

from fvfenicsx.expressions.sampling import Sampler, on_boundary
from fvfenicsx.expressions.structure import Expr, degree_of, is_cellwise, may_jump
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import Halo, global_any, global_max, global_sum
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.reconstruction.traces import Traces, stencil


@dataclass(frozen=True)
class Lifting:
    """Bounds on w, for each cell.

    Attributes:
        energy: On `|||w|||`.
        height: On `|w|`.
        rough_energy, rough_height: The same, for w less its P2 part.
        nodes, edges: The P2 part: the coefficients of `l_a` and of `l_a l_b`.
        continuous: Whether the Dirichlet data is, so that w exists.
    """

    energy: np.ndarray
    height: np.ndarray
    rough_energy: np.ndarray
    rough_height: np.ndarray
    quadrature_error: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    continuous: bool


def lift(
    equation: Equation, u: Expr, material: Material, boundary: BoundaryLoads, scale: float = 0
) -> Lifting:
    """Lift the Dirichlet error of a continuous function `u`.

    Args:
        scale: The size of the solution, if `u` is not that.
    """
    grid, rows = equation.domain.grid, equation.dirichlet
    edges, halo = grid.entities(1)
    traces, size, spread = _sample(equation, u)
    nodes, links = grid.boundary.nodes[rows], grid.boundary_edges[rows]

    on_nodes, node_jump = _agree(grid, grid.nodes, nodes, traces.vertices)
    on_edges, edge_jump = _agree(grid, halo, links, traces.middles)
    noise = 1e-13 * max(size, scale, global_max(grid.comm, np.abs(u.x.array)))
    profile_jump = _agree(grid, halo, links, traces.profiles)[1]
    continuous = max(node_jump, edge_jump, profile_jump) <= noise + 1e-8 * spread
    continuous &= global_max(grid.comm, traces.steps) <= noise + 1e-5 * spread
    heights = halo.largest(links, traces.heights)

    touched = (on_nodes != 0).take(grid.cells) @ np.ones(grid.dim + 1, bool)
    touched |= ((on_edges != 0) | (heights > 0)).take(edges) @ np.ones(edges.shape[1], bool)
    touched[grid.boundary.cells[rows][traces.peaks > 0]] = True
    cells = np.flatnonzero(touched)
    vertex, middle = on_nodes[grid.cells[cells]], on_edges[edges[cells]]
    smooth = squared_norms(
        grid, p2_gradients(grid, cells, vertex, middle), material.diffusion[cells], cells
    )
    rough = _edge_energies(grid, material, cells, _by_end(grid, halo, links, traces))
    energy, height, rough_energy, rough_height, quadrature_error = np.zeros((5, grid.count))
    rough_height[cells] = heights[edges[cells]].sum(axis=1)
    levels = np.zeros((grid.count, 2))
    levels[cells] = rough
    if grid.dim == 3:
        outer = grid.boundary.cells[rows]
        stiffness = _stiffness(grid, material, outer, grid.boundary.corners[rows])
        np.add.at(
            levels, outer, np.sqrt(np.abs(np.einsum("klab,kab->kl", traces.grams, stiffness)))
        )
        np.add.at(rough_height, outer, traces.peaks)
        cells = np.union1d(cells, outer)
    # The products l_a l_b sum to at most d / (2 d + 2).
    bubble = np.abs(middle).max(axis=1) * grid.dim / (2 * grid.dim + 2)
    height[touched] = np.abs(vertex).max(axis=1) + bubble
    height += rough_height
    energy[touched] = np.sqrt(smooth)

    stiffest = np.sqrt(material.stiffest[cells])
    mass = np.maximum(material.most_decay[cells], 0) * grid.volumes[cells]
    mass += grid.per_cell(np.maximum(boundary.most_weight, 0) * grid.boundary.areas)[cells]
    gradient = stiffest * levels[cells, 0]
    rough_energy[cells] = np.hypot(gradient, np.sqrt(mass) * rough_height[cells])
    energy[cells] = np.hypot(stiffest * energy[cells] + gradient, np.sqrt(mass) * height[cells])
    quadrature_error[cells] = stiffest * np.abs(levels[cells, 0] - levels[cells, 1])
    return Lifting(
        energy, height, rough_energy, rough_height, quadrature_error, on_nodes, on_edges, continuous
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


def _sample(equation: Equation, u: Expr) -> tuple[Traces, float, float]:
    """The traces on the Dirichlet facets, the size of g near them, and the range of g."""
    grid, rows = equation.domain.grid, equation.dirichlet
    count = global_sum(grid.comm, rows)
    traces = stencil(grid.dim, False).analyse(np.zeros((1, len(stencil(grid.dim, False).points))))
    arrays = {
        f.name: np.repeat(getattr(traces, f.name), rows.sum(), axis=0) for f in fields(traces)
    }
    lowest, highest, size = np.inf, -np.inf, 0.0
    for side in equation.dirichlet_sides:
        g, chosen = side.data[0], side.facets
        if is_cellwise(g) and degree_of(u) == 1:
            values = on_boundary(grid, g, np.eye(grid.dim), chosen)
            arrays["vertices"][chosen[rows]] = values - u.x.array[_dofs(grid, u)[chosen]]
            lowest, highest = values.min(initial=lowest), values.max(initial=highest)
            continue
        no_normal = {ufl.FacetNormal(grid.mesh): ufl.zero(grid.dim)}
        # Data that vanishes on the boundary does so only up to the round-off of its size nearby.
        nearby = Sampler(grid, {"g": ufl.replace(g, no_normal)}, simplex.centre(grid.dim))(
            grid.boundary.cells[chosen]
        )["g"]
        size = np.abs(nearby[np.isfinite(nearby)]).max(initial=size)
        # Many facets get the dense stencil only where the sparse one sees a step.
        for dense in (True,) if count <= (3000 if grid.dim == 2 else 600) else (False, True):
            points = stencil(grid.dim, dense)
            if not global_any(grid.comm, chosen):
                break
            found = Sampler(grid, {"g": g, "u": u}, points.points)(*grid.boundary.facets(chosen))
            lowest, highest = found["g"].min(initial=lowest), found["g"].max(initial=highest)
            if global_any(grid.comm, ~np.isfinite(found["g"])):
                raise undefined_data(equation)
            traces = points.analyse(found["g"] - found["u"])
            if may_jump(g):  # in continuous data, a kink beside an edge would look like a step
                traces = replace(traces, steps=np.maximum(traces.steps, traces.inner_steps))
            for name, array in arrays.items():
                array[chosen[rows]] = getattr(traces, name)
            chosen = chosen.copy()
            chosen[chosen] = traces.steps > 1e-13 * max(abs(lowest), abs(highest), size)
    highest, lowest = (
        global_max(grid.comm, highest, -np.inf),
        -global_max(grid.comm, -lowest, -np.inf),
    )
    return (
        Traces(**arrays),
        max(highest, -lowest, global_max(grid.comm, size)),
        max(highest - lowest, 0),
    )


def _dofs(grid: Grid, u: Expr) -> np.ndarray:
    """(boundary facet, vertex) The vertex dofs of a Lagrange function."""
    return u.function_space.dofmap.list[grid.boundary.cells[:, None], grid.boundary.corners]


def _agree(
    grid: Grid, halo: Halo, entities: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """One value for each entity from those of its facets, and the most by which they differ."""
    extremes = halo.largest(entities, np.stack([values, -values], axis=2), -np.inf)
    listed = np.flatnonzero(extremes[:, 0] > -np.inf)
    result = np.zeros(halo.size)
    result[listed] = (extremes[listed, 0] - extremes[listed, 1]) / 2
    return result, global_max(grid.comm, extremes[listed].sum(axis=1))


def _by_end(
    grid: Grid, halo: Halo, links: np.ndarray, traces: Traces
) -> tuple[np.ndarray, np.ndarray]:
    """The moments of all edges that have any, with the end of lower global number first.

    Returns:
        For each edge its row, and the rows (end, level, 2); the last row is 0.
    """
    if not global_any(grid.comm, traces.heights):
        return np.full(halo.size, -1), np.zeros((1, 2, 2, 2))
    listed = np.flatnonzero(halo.flag(links))
    table, rows = np.zeros((len(listed) + 1, 2, 2, 2)), np.full(halo.size, -1)
    for index in np.ndindex(2, 2, 2):
        table[(slice(-1), *index)] = halo.largest(links, traces.moments[(..., *index)])[listed]
    rows[listed] = np.arange(len(listed))
    return rows, table


def _stiffness(
    grid: Grid, material: Material, cells: np.ndarray, corners: np.ndarray
) -> np.ndarray:
    gradients = grid.gradients[cells[:, None], corners]
    products = gradients @ material.diffusion[cells] @ gradients.transpose(0, 2, 1)
    return grid.volumes[cells, None, None] * products


def _edge_energies(
    grid: Grid, material: Material, cells: np.ndarray, moments: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """(cell, level) The sum of the gradient norms of the edge parts."""
    dim, (rows, table) = grid.dim, moments
    stiffness = _stiffness(grid, material, cells, np.arange(dim + 1))
    numbers, total = grid.nodes.global_indices()[grid.cells[cells]], np.zeros((len(cells), 2))
    for edge, ends in enumerate(simplex.edges(dim)):
        row = rows[grid.entities(1)[0][cells, edge]]
        for a, b in (ends, ends[::-1]):
            found = table[row, (numbers[:, a] > numbers[:, b]).astype(int)]
            energy = found[..., 0] * (stiffness[:, b, b] + stiffness[:, a, b])[:, None]
            energy += found[..., 1] * stiffness[:, a, a, None] * 2 / (dim * (dim + 1))
            total += np.sqrt(np.abs(energy))
    return total
