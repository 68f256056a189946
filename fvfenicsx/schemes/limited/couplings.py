"""The limiter of a scheme at the present values of its solution."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.forms import Discretization
from fvfenicsx.schemes.limited.edges import Edges
from fvfenicsx.schemes.limited.limiter import Limiter
from fvfenicsx.solvers.assembly import assemble, line_sums


class Couplings:
    """Reads the scheme's Jacobian, with the diffusion and the velocity held at `u`.

    Args:
        equation: As the scheme takes it, with its unknown.
    """

    def __init__(
        self, equation: Equation, discretize: Discretization, u: fem.Function, edges: Edges
    ) -> None:
        self._u, self._edges, self._fixed = u, edges, equation.forest.roots
        self._held, self._probe = held, probe = [fem.Function(u.function_space) for _ in range(2)]

        trial, free, still = (
            ufl.TrialFunction(u.function_space),
            equation.at(probe),
            equation.at(held),
        )

        def matrix_form(velocity: Expr) -> fem.Form:
            linear = free
            if equation.nonlinear:
                held = {"diffusion": still.diffusion, "body_force": still.body_force}
                linear = replace(free, velocity=velocity, **held).placed_as(free)
            return compile_form(ufl.derivative(discretize(linear, probe).residual, probe, trial))

        self._form, self._waves = matrix_form(still.velocity), None
        if equation.unknown in extract_coefficients(equation.velocity):
            self._waves = matrix_form(free.velocity)

    def _read(self, form: fem.Form, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A matrix's couplings and its diagonal."""
        self._probe.x.array[:] = values
        matrix, nodes = assemble(form), self._edges.grid.nodes
        diagonal = np.zeros(nodes.size)
        diagonal[: nodes.owned] = line_sums(matrix)[0]
        couplings = self._edges.couplings(matrix)
        matrix.destroy()
        return couplings, nodes.share(diagonal)

    def limiter(self) -> Limiter:
        edges, values = self._edges, self._u.x.array
        self._held.x.array[:] = values
        self._frozen, diagonal = self._read(self._form, values)
        couplings, losses = self._frozen, diagonal + edges.at_nodes(self._frozen)
        if self._waves is not None:
            # A wave travels at the slope of `b u`, for any value between those around the face.
            for extreme in edges.range_around(values):
                couplings = np.maximum(couplings, self._read(self._waves, extreme)[0])
        return Limiter(edges, couplings, diagonal, self._fixed, losses)

    def sources(self, balance: DualBalance) -> np.ndarray:
        """The net source of each node's value as a constant, from the scheme's balance at `u`."""
        edges, grid = self._edges, balance.grid
        if self._waves is not None:  # what the held velocity piles up is no source
            return grid.nodes.assemble(grid.cells, balance.sources)
        rises = edges.drops(self._u.x.array)[:, None] * [-1, 1]
        return balance.defects + edges.at_nodes(self._frozen * rises)
