"""What range arithmetic proves of a program's results on some pieces."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fvfenicsx.expressions.graph import Op
from fvfenicsx.expressions.program import Program
from fvfenicsx.mesh import simplex
from fvfenicsx.ranges import arithmetic, bernstein
from fvfenicsx.ranges.pieces import Pieces
from fvfenicsx.ranges.pixels import value_ranges


@dataclass(frozen=True, eq=False)
class Enclosure:
    """For each piece, and each component of the program's expressions in turn.

    Attributes:
        values, lows, highs: (piece, component) The value at the centre, and the range.
        errors: (piece, component, degree) Bounds on the distance from the polynomials of each of
            the tape's degrees, in the maximum norm.
        known: (piece, switch) A sign, `UNKNOWN` or `OPEN`.
        switches: An undecided switch that a result depends on, or -1.
        levels, rests: (piece, vertex) The affine part of its argument, and (piece, 2) the range
            of the rest.
        guides: (piece, vertex) An affine function along which to split, or 0.
        widths: About the share of the piece in which its steepest result changes.
    """

    pieces: Pieces
    values: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    errors: np.ndarray
    known: np.ndarray
    switches: np.ndarray
    levels: np.ndarray
    rests: np.ndarray
    guides: np.ndarray
    widths: np.ndarray

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, which: np.ndarray) -> "Enclosure":
        return Enclosure(*(getattr(self, field.name)[which] for field in fields(self)))

    @staticmethod
    def joined(many: list["Enclosure"]) -> "Enclosure":
        many = [part for part in many if len(part)] or many[:1]
        if len(many) == 1:
            return many[0]
        parts = [part.pieces for part in many]
        rows, measures, corners = map(
            np.concatenate, zip(*((p.rows, p.measures, p.explicit()) for p in parts))
        )
        arrays = [np.concatenate([getattr(e, f.name) for e in many]) for f in fields(many[0])[1:]]
        return Enclosure(replace(parts[0], rows=rows, measures=measures, corners=corners), *arrays)

    @property
    def cuttable(self) -> np.ndarray:
        """A mask of the pieces that have an undecided switch and have not been cut along it."""
        rows = np.flatnonzero(self.switches >= 0)
        mask = np.zeros(len(self), bool)
        mask[rows] = self.known[rows, self.switches[rows]] != arithmetic.OPEN
        return mask


class Tape:
    """A program, ready for range arithmetic.

    Its leaves are the linear combinations of coordinates and functions, which NumPy evaluates.

    Attributes:
        degrees: Of the polynomials whose distance from the results is wanted, highest first.
        arguments: For each switch, the node of the program whose sign it is.
        owners: For each component, the number of its expression.
        axes: A mask of the coordinates in which the results may be no polynomials.
        overlays: By node, the rasters that may have several values on a piece.
    """

    def __init__(self, program: Program, degrees: tuple[int, ...]) -> None:
        self.program, self.degrees = program, degrees
        graph, nodes = program.graph, program.graph.nodes
        results = [index for components in program.results for index in components]
        self.owners = np.repeat(np.arange(len(program.results)), list(map(len, program.results)))
        linear: list[bool] = []
        for op, inputs, _, degree in nodes:
            scaled = op == Op.MULTIPLY and not all(nodes[i].degree for i in inputs)
            combined = (op == Op.ADD or scaled) and all(linear[i] for i in inputs)
            linear.append(degree <= 1 or op == Op.LEAF or (combined and degree < np.inf))
        order = graph.needed(results, lambda index: () if linear[index] else nodes[index].inputs)
        position = {index: row for row, index in enumerate(order)}
        self._results = np.array([position[index] for index in results])
        self.axes = _rough_axes(program, order)
        self._leaves: list[int] = []
        self.arguments: list[int] = []
        self._table, self._numbers = np.full((len(order), 4), -1), np.zeros(len(order))
        for row, index in enumerate(order):
            op, inputs, data, _ = nodes[index]
            entries: list[Any] = [op]
            if op != Op.NUMBER and linear[index]:
                entries, data = [Op.LEAF, len(self._leaves)], 0
                self._leaves.append(index)
            else:
                entries += [position[i] for i in inputs]
            if entries[0] == Op.SIGN:
                entries.append(len(self.arguments))
                self.arguments.append(inputs[0])
                terms = nodes[inputs[0]].inputs if nodes[inputs[0]].op == Op.ADD else ()
                for term, other in zip(terms, terms[::-1]):
                    if term in position and graph.value(other) is not None:
                        entries, data = [*entries, position[term]], graph.value(other)
            self._table[row, : len(entries)], self._numbers[row] = entries, data or 0
        self.overlays = {
            i: o for i, o in program.overlays.items() if nodes[i].degree and i in order
        }

    def __call__(
        self, pieces: Pieces, known: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> Enclosure:
        """Enclose the results. This is not collective.

        Args:
            known: (piece, switch) What holds on these pieces because it did on larger ones.
            weights: How much the error of each component matters, for the guides.
        """
        width, count = pieces.simplices.dim + 1, len(self._results)
        if known is None:
            known = np.zeros((len(pieces), len(self.arguments)), np.int8)
        weights = np.ones(count) if weights is None else weights
        found = np.empty((len(pieces), count, 3 + len(self.degrees)))
        switches, levels = np.empty(len(pieces), np.int32), np.empty((len(pieces), 11))
        tape = self._table, self._numbers, self._results, weights, np.array(self.degrees)
        for rows, block in pieces.blocks(width * width):
            found[rows], switches[rows], levels[rows] = arithmetic.enclose(
                *tape, self._describe(block), known[rows]
            )
        values, lows, highs = np.moveaxis(found[:, :, :3], 2, 0)
        affine = levels[:, 4 : 4 + width], levels[:, 8:10], levels[:, :width], levels[:, 10]
        return Enclosure(pieces, values, lows, highs, found[:, :, 3:], known, switches, *affine)

    def _describe(self, pieces: Pieces) -> np.ndarray:
        """(piece, leaf, column) The rows of the leaves."""
        dim = pieces.simplices.dim
        own = np.array([self.program.graph.nodes[index].degree for index in self._leaves])
        degrees = np.nan_to_num(own, posinf=0).astype(int).tolist()  # `spans.py` widens its clock
        highest = max([1 + np.isinf(own).any(), *degrees])
        rows = np.zeros((len(pieces), len(degrees), arithmetic.TAYLOR + highest + 1))
        for lattice in {max(degree, 1) for degree in degrees}:
            chosen = [k for k, degree in enumerate(degrees) if max(degree, 1) == lattice]
            chosen = [k for k in chosen if self._leaves[k] not in self.overlays]
            places = pieces.places(bernstein.lattice(dim, lattice))
            found = self.program.evaluate([self._leaves[k] for k in chosen], places)
            for k, values in zip(chosen, found):
                shape = len(pieces), places.points.shape[1] if degrees[k] else 1
                with np.errstate(all="ignore"):  # NaN may stand in a branch that is not taken
                    bernstein.describe(np.broadcast_to(values, shape), dim, degrees[k], rows[:, k])
        for leaf, overlay in self.overlays.items():
            low, high = value_ranges(overlay, pieces).T
            value = overlay.between(pieces.places(simplex.centre(dim)))[:, 0]
            bernstein.describe_range(low, high, value, rows[:, self._leaves.index(leaf)])
        return rows


def _rough_axes(program: Program, order: list[int]) -> np.ndarray:
    nodes = program.graph.nodes
    passive = (Op.ADD, Op.MULTIPLY, Op.SELECT)
    rough = [i for i in order if nodes[i].degree == np.inf and nodes[i].op not in passive]
    arguments = [i for n in rough for i in nodes[n].inputs[nodes[n].op == Op.DIVIDE :]]
    used = program.graph.needed(arguments, lambda index: nodes[index].inputs)
    leaves = {i for i in used if nodes[i].op == Op.LEAF and nodes[i].degree}
    coordinates = [program.coordinate(axis) for axis in program.grid.axes]
    return np.isin(coordinates, list(leaves)) | (not leaves or bool(leaves - set(coordinates)))
