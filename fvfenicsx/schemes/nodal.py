"""Solving a scheme that has one unknown for each vertex."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances, outflows
from fvfenicsx.mesh.parallel import global_any, global_max, global_sum, middle_of
from fvfenicsx.mesh.sampling import cell_means
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import (
    convection_dominates,
    dirichlet_values,
    mean_diffusion,
    undefined_data,
)
from fvfenicsx.schemes.forms import Balancer, Discretization
from fvfenicsx.schemes.solvability import check_compatible, floating_node
from fvfenicsx.solvers.assembly import assemble, line_sums
from fvfenicsx.solvers.correction import correct
from fvfenicsx.solvers.linear import LinearSolver, Options


def solve_nodal(
    equation: Equation,
    discretize: Discretization,
    options: Options | None,
    guess: fem.Function | None,
) -> tuple[fem.Function, DualBalance]:
    """Correct a first guess until every dual cell balances."""
    grid, fixed = equation.domain.grid, equation.forest.roots
    u = _first_guess(equation, guess)
    diffusion = mean_diffusion(equation)
    conductance = conductances(grid, diffusion)
    forms = discretize(equation, u)
    balancer = Balancer(equation, forms)
    balance = balancer(u.x.array)
    if global_any(grid.comm, ~np.isfinite(balance.defects)):
        raise undefined_data(equation)

    matrix = assemble(ufl.derivative(forms.residual, u, ufl.TrialFunction(grid.space)))
    sums = np.zeros((grid.nodes.size, 3))
    sums[: grid.nodes.owned] = np.abs(line_sums(matrix)).T
    diagonal, rows, columns = grid.nodes.share(sums).T
    gross = np.where(fixed, 0, rows) + 1e-16 * diagonal
    if equation.convective:
        carried = np.abs(outflows(grid, cell_means(grid, equation.velocity) / grid.dim))
        gross += grid.nodes.assemble(grid.cells, carried)
    pin = floating_node(equation, [rows > 1e-13 * diagonal, columns > 1e-13 * diagonal])
    shift = np.zeros((1, 1))
    if pin is not None:
        net = global_sum(grid.comm, balance.defects[: grid.nodes.owned])
        check_compatible(equation, u, net)
        shift = grid.volumes[:, None] * net / ((grid.dim + 1) * global_sum(grid.comm, grid.volumes))

    def closed(balance: DualBalance) -> DualBalance:
        # Reactions, Robin fluxes and convection count in full, since other terms may cancel them.
        floor = global_max(grid.comm, gross * np.abs(u.x.array))
        balance = replace(balance, sources=balance.sources - shift, floor=floor)
        return balance.closed(equation.dirichlet, conductance)

    solver = LinearSolver(
        matrix,
        (fixed if pin is None else pin)[: grid.nodes.owned],
        symmetric=forms.symmetric,
        dim=grid.dim,
        hierarchy=equation.domain.hierarchy,
        convective=convection_dominates(equation, diffusion),
        options=options,
    )
    balance, state, steps = closed(balance), u, 0

    def advance(change: np.ndarray | None) -> tuple[np.ndarray, float]:
        nonlocal balance, balancer, state, steps
        if change is not None:
            if (steps := steps + 1) == 3:
                # At high contrast the fluxes need more digits of u than one double has.
                state = fem.Function(grid.space)
                balancer = Balancer(equation, discretize(equation, u + state))
            state.x.array[: grid.nodes.owned] += change
            grid.nodes.share(state.x.array)
            if state is not u:
                total = u.x.array + state.x.array
                state.x.array[:] -= total - u.x.array
                u.x.array[:] = total
            balance = closed(balancer(u.x.array))
        return balance.defects, balance.imbalance()

    with solver:
        correct(solver, advance)
    if pin is not None:
        u.x.array[:] -= grid.mean(u.x.array[grid.cells].mean(axis=1))
    return u, balance


def _first_guess(equation: Equation, guess: fem.Function | None) -> fem.Function:
    grid, fixed = equation.domain.grid, equation.forest.roots
    u, values = fem.Function(grid.space, name="u"), dirichlet_values(equation)
    if guess is not None:
        u.x.array[:] = guess.x.array
    else:  # a level near the data, so that a large offset costs the solver no digits
        u.x.array[:] = middle_of(grid.comm, values[fixed])
    u.x.array[fixed] = values[fixed]
    return u
