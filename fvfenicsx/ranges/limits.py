"""One-sided limits: the value at a point, on the branches that hold just beside it."""

from dataclasses import replace
from typing import Any

import numpy as np

from fvfenicsx.expressions.graph import Graph, Op, apply, operands
from fvfenicsx.expressions.places import Places
from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.ranges.pieces import Simplices

# "Just beside", in units of the coordinates' round-off. Less would let round-off decide a switch;
# a step that is nearer than this to a vertex, an edge or a facet counts as lying on it.
BESIDE = 64
_BOUNDED = Op.ATAN, Op.TANH, Op.ERF, Op.EXP, Op.MAX, Op.ANGLE  # at least toward one infinity


def steps(program: Program) -> list[int]:
    """The switches at which a result may jump inside a cell. Those of kinks are left out."""
    nodes, results = program.graph.nodes, [i for part in program.results for i in part]

    def inputs(index: int) -> tuple[int, ...]:
        return nodes[index].inputs if nodes[index].op == Op.ANGLE else operands(nodes[index])

    needed = program.graph.needed(results, inputs)
    return [index for index in needed if nodes[index].op == Op.SIGN and nodes[index].degree]


def poles(program: Program) -> list[int]:
    """The signs of denominators inside bounded functions: `atan(1 / s)` has no switch."""
    graph, nodes = program.graph, program.graph.nodes
    bounded = [index for node in nodes if node.op in _BOUNDED for index in node.inputs]
    inside = graph.needed(bounded, lambda index: nodes[index].inputs)
    found = [_denominator(graph, index) for index in inside]
    return [graph.make(Op.SIGN, i) for i in found if i is not None and nodes[i].degree]


def _denominator(graph: Graph, index: int) -> int | None:
    op, inputs, _, _ = graph.nodes[index]
    if op == Op.POWER and (graph.value(inputs[1]) or 0) < 0:
        return inputs[0]
    return inputs[1] if op == Op.DIVIDE else None


def moved_inward(simplices: Simplices, centres: np.ndarray) -> Simplices:
    """The simplices, moved just toward (row or 1, 1, cell's vertex) points."""
    frames = simplices.frames
    assert frames is not None
    share = BESIDE * simplices.precision[:, None, None]
    return replace(simplices, frames=frames + share * (centres - frames))


def on_branches(
    program: Program, wanted: list[int], places: Places, beside: Places, *, kinks: bool = False
) -> tuple[list[Any], list[Any]]:
    """Some nodes at the `places` with every step decided `beside` them, and their values there.

    What is undefined at a place, such as `0 / 0` or the angle of the origin, is taken from beside.

    Args:
        kinks: Whether `abs` and `max` keep their branch too.
    """
    nodes = program.graph.nodes
    order = program.graph.needed(wanted, lambda index: nodes[index].inputs)
    near = dict(zip(order, program.evaluate(order, beside)))
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for index in order:
            node = nodes[index]
            if not node.degree or node.op == Op.SIGN or index in program.overlays:
                values[index] = near[index]
                continue
            inputs = [values[i] for i in operands(node)]
            value = apply(node, inputs) if inputs else node.data(places)
            if node.op == Op.ANGLE:
                origin = (inputs[0] == 0) & (inputs[1] == 0)
                turns = np.round((near[index] - value) / (2 * np.pi))
                value = np.where(origin, np.nan, value + 2 * np.pi * turns)
            elif (below := _denominator(program.graph, index)) is not None:
                beyond = np.sign(values[below]) != np.sign(near[below])
                value = np.where(beyond, np.copysign(value, near[index]), value)
            elif kinks and node.op in (Op.MAX, Op.ABS):
                other = inputs[1] if node.op == Op.MAX else -inputs[0]
                value = np.where(near[node.inputs[0]] > 0, inputs[0], other)
            values[index] = np.where(np.isnan(value), near[index], value)
    return [values[index] for index in wanted], [near[index] for index in wanted]


def stacked(components: list[Any], places: Places) -> np.ndarray:
    """(cell, point, component) What a program gave."""
    shape = len(places.nodes), places.points.shape[1]
    return np.stack([np.broadcast_to(component, shape) for component in components], axis=2)


def limits(program: Program, places: Places, beside: Places) -> tuple[np.ndarray, np.ndarray]:
    """(cell, point, component) The first expression's limits from `beside`, and their round-off."""
    found = on_branches(program, program.results[0], places, beside)
    values, near = (stacked(components, places) for components in found)
    with np.errstate(invalid="ignore"):
        return values, np.nan_to_num(np.abs(values - near), posinf=0)


def facet_limits(
    facets: Simplices, field: Expr, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(facet, point) A scalar's limits from within each facet, and their round-off. Collective.

    The facets are those of `facets_of`, and the (point, vertex) `points` are barycentric.
    """
    assert facets.frames is not None
    grid, shape = facets.grid, (len(facets), len(points))
    try:
        program = Program(grid, [field])
    except NotImplementedError:
        program = None
    if program is None or not program.degrees[0]:
        values = Sampler(grid, {"": field}, points)(facets.cells, facets.sides)[""]
        return np.broadcast_to(values, shape), np.zeros(shape)
    inner = moved_inward(facets, facets.frames.mean(axis=1, keepdims=True))
    values, slack = limits(program, places_in(facets, points), places_in(inner, points))
    return values[:, :, 0], slack[:, :, 0]


def places_in(
    simplices: Simplices, points: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> Places:
    """For (point, vertex) or (row, point, vertex) coordinates in some rows."""
    sides = None if simplices.sides is None else simplices.sides[rows]
    found = points if simplices.frames is None else points @ simplices.frames[rows]
    return Places(simplices.grid, simplices.cells[rows], found, sides=sides)
