"""Sequences of meshes, and figures of what was measured on them."""

from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import fvfenicsx as fv


@contextmanager
def panels(path, rows, columns):
    """An array of axes, which is saved at the end."""
    figure = Figure(figsize=(5.2 * columns, 4.2 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    figure.savefig(path, dpi=130)


def curves(axes, title, lines, *, x="unknowns", y="energy error", scales=("log", "log")):
    """`lines` are (label, x, y, Matplotlib's format)."""
    for label, across, up, style in lines:
        axes.plot(across, up, style, label=label, markersize=3)
    axes.set(title=title, xlabel=x, ylabel=y, xscale=scales[0], yscale=scales[1])
    axes.legend(frameon=False, fontsize=8)


def measured(case, solution, estimates):
    """The unknowns, the true error, each of a dict of estimates, and their parts."""
    row = {"dofs": solution.dofs, "error": case.error(solution)}
    for name, estimate in estimates.items():
        row |= {name: estimate.total} | {(name, part): v for part, v in estimate.parts.items()}
    return row


def columns(rows):
    return {key: np.array([row.get(key, 0) for row in rows]) for key in rows[-1]}


def uniformly(case, scheme, estimators, most):
    """The `measured` columns on meshes of up to `most` unknowns, and the solutions."""
    problem, rows, solutions = case.problem, [], []
    while len(rows) < 2 or rows[-1]["dofs"] ** 2 / rows[-2]["dofs"] <= most:
        problem = fv.refine(problem) if rows else problem
        solutions.append(solution := fv.solve(problem, scheme))
        estimates = {name: fv.estimate(solution, each) for name, each in estimators.items()}
        rows.append(measured(case, solution, estimates))
    return columns(rows), solutions


def adaptively(case, estimators, **options):
    """The same for a run that the first estimator drives."""
    (driver, estimator), *others = estimators.items()
    rows, solutions = [], []

    def record(solution, estimate):
        estimates = {name: fv.estimate(solution, each) for name, each in others}
        rows.append(measured(case, solution, {driver: estimate} | estimates))
        solutions.append(solution)

    fv.adapt(case.problem, estimator=estimator, callback=record, progress=False, **options)
    return columns(rows), solutions


def slope(table, last=3):
    """The power of the unknowns with which the error falls at the end."""
    return np.polyfit(np.log(table["dofs"][-last:]), np.log(table["error"][-last:]), 1)[0]


def distributions(path, case, solution, estimator):
    """The estimated and the true error of each cell, side by side. Returns their correlation."""
    domain, (equation, u) = solution.problem.domain, solution.where_cellwise()
    fine, estimated = equation.domain, fv.estimate(solution, estimator).indicators
    error = case.exact(ufl.SpatialCoordinate(fine.mesh)) - u
    density = equation.diffusion * ufl.grad(error) ** 2 + equation.decay * error**2
    test = ufl.TestFunction(fem.functionspace(fine.mesh, ("DG", 0)))
    squares = fem.assemble_vector(fem.form(density * test * ufl.dx(degree=8))).array
    if fine is not domain:
        squares = np.bincount(solution.on_submesh()[0].cells, squares)
    true = domain.grid.cell_function(np.sqrt(squares))
    with panels(path, 1, 2) as axes:
        for ax, (title, field) in zip(axes[0], {"estimated": estimated, "true": true}.items()):
            fv.plot_model(domain, field=field, ax=ax, title=title, label="error", cmap="YlOrRd")
    return np.corrcoef(estimated.x.array, true.x.array)[0, 1]
