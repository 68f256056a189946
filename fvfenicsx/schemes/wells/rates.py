"""The rates at which each screen has one head, and the head at which it is held.

Broyden's method finds them. It starts from the responses of P1, which are those of the default
scheme, so a linear problem takes two solves.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import summed
from fvfenicsx.parallel import global_any, global_range
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.responses import linear_responses

_RTOL = 1e-8  # of the heads, over the range of u; less would chase the solver's own error
_ROUND_OFF = 1e-13
_MOST_ITERATIONS, _MOST_HALVINGS = 40, 3

type Rates = list[np.ndarray]


def with_rates(
    equation: Equation, rates: Rates, reaches: dict[int, float] | None = None
) -> Equation:
    """With these rates on its coupled screens, and the `reaches` of their potentials."""
    screens = tuple(
        replace(screen, rates=tuple(own.tolist()), reach=(reaches or {}).get(k, screen.reach))
        if screen.coupled
        else screen
        for k, (screen, own) in enumerate(zip(equation.screens, rates))
    )
    return equation.with_screens(screens)


class Coupling:
    """The sections whose rates are unknown, and how their heads answer to those rates.

    Args:
        shift: For each node, what storage, or data that depends on u, adds to the diagonal.

    Attributes:
        floating: Whether only the wells' heads fix the level of u.
    """

    def __init__(self, detail: Detail, shift: np.ndarray | float = 0.0) -> None:
        equation, grid, medium = detail.equation, detail.grid, detail.medium
        self._coupled = [k for k, screen in enumerate(detail.screens) if screen.coupled]
        self._owners = np.concatenate(
            [[k] * len(detail.screens[k].sections) for k in self._coupled]
        )
        outer = grid.boundary
        shift = shift + grid.nodes.assemble(
            grid.cells, (medium.decay * grid.volumes)[:, None] / (grid.dim + 1)
        )
        shift += grid.nodes.assemble(
            outer.nodes, (medium.transfer * outer.areas)[:, None] / grid.dim
        )
        self.floating = not global_any(grid.comm, equation.forest.roots | (shift > 0))
        thin = [unit for k in self._coupled for unit in equation.sections[k][0]]
        wide = [
            unit
            for k in self._coupled
            for unit in (detail.known[k].wide if k in detail.known else equation.sections[k][0])
        ]
        stored, plain = (
            linear_responses(equation, medium.tensors, diagonal, loads)
            for diagonal, loads in ((shift, thin), (0 * shift, _differences(thin, wide)))
        )
        columns, regular = [], fem.Function(grid.space)
        for unit, first, second in zip(np.eye(len(thin)), stored, plain):
            regular.x.array[:] = first - second
            none = [0 * rates for rates in equation.section_rates]
            columns.append(self._heads(detail, regular, self._placed(unit, none)))
        self._matrix = np.transpose(columns)

    def _heads(self, detail: Detail, regular: fem.Function, rates: Rates) -> np.ndarray:
        return np.concatenate([detail.heads(k, regular, rates) for k in self._coupled])

    def _placed(self, unknown: np.ndarray, rates: Rates) -> Rates:
        return [
            unknown[self._owners == k] if k in self._coupled else own for k, own in enumerate(rates)
        ]

    def settle(
        self,
        equation: Equation,
        rates: Rates,
        solve: Callable[[Rates], tuple[fem.Function, Detail]],
        first: tuple[fem.Function, Detail] | None = None,
    ) -> tuple[Rates, float]:
        """Call `solve` until its rates are right; the last call is with those that are returned.

        Args:
            rates: To start from. They sum to each well's own rate.
            first: What `solve` gave for them, if it has been called.

        Returns:
            The rates, and the constant that a `floating` solution lacks.
        """
        held = [equation.screens[k].well.head for k in self._owners]
        targets = np.array([head or 0.0 for head in held])
        # The unknown heads: one for each well with a rate; and for all others, the level.
        groups = np.where([head is None for head in held], self._owners, -1)
        shared = [g for g in np.unique(groups) if g >= 0 or self.floating]
        members = (groups[:, None] == shared).astype(float)
        history: list[float] = []
        last: Any = None
        for _ in range(_MOST_ITERATIONS):
            (u, detail), first = first or solve(rates), None
            unknown = np.concatenate([rates[k] for k in self._coupled])
            heads = self._heads(detail, detail.regular(u, rates), rates) - targets
            heads -= np.concatenate([detail.statics(k) for k in self._coupled])
            levels = heads @ members / members.sum(axis=0)
            history.append(float(np.abs(heads - members @ levels).max()))
            low, high = global_range(detail.grid.comm, u.x.array)
            size = max(
                high - low, np.abs(self._matrix.diagonal() * unknown).max() * (not self.floating)
            )
            if history[-1] <= _RTOL * size + _ROUND_OFF * max(-low, high):
                return rates, -float(levels[0]) if -1 in shared else 0.0
            if last is not None:
                step = (unknown - last[0]) * (scale := np.abs(self._matrix.diagonal()))
                surprise = heads - last[1] - self._matrix @ (unknown - last[0])
                self._matrix += np.outer(surprise, step * scale) / (step @ step)
            system = np.block([[self._matrix, -members], [members.T, np.zeros((len(shared),) * 2)]])
            change = np.linalg.solve(system, np.pad(members @ levels - heads, (0, len(shared))))
            last = unknown, heads
            rates, first = self._step(rates, unknown, change[: len(unknown)], solve, equation)
        raise ConvergenceError(
            "the wells' rates did not converge to one head on each screen", history
        )

    def _step(
        self,
        rates: Rates,
        unknown: np.ndarray,
        change: np.ndarray,
        solve: Callable[[Rates], tuple[fem.Function, Detail]],
        equation: Equation,
    ) -> tuple[Rates, tuple[fem.Function, Detail]]:
        """New rates, and their solution. A nonlinear problem may have none after the whole step."""
        for _ in range(_MOST_HALVINGS * equation.nonlinear):
            with suppress(ConvergenceError):
                return (trial := self._placed(unknown + change, rates)), solve(trial)
            change = change / 2
        return (trial := self._placed(unknown + change, rates)), solve(trial)


def _differences(thin: list[Any], wide: list[Any]) -> list[Any]:
    return [summed([first, second * -1]) for first, second in zip(thin, wide)]
