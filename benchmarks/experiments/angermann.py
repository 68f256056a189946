"""Example 7 of Angermann. The paper has no numbers, so the data is ours."""

import numpy as np
import ufl
from dolfinx import fem

import fvfenicsx as fv
from experiments.tools import panels


def repeat(folder, size):
    mean, flow, rtol = fv.Goal(lambda u, domain: u * domain.dx()), np.array([1, 0.5]), 0.05 / size
    with panels(folder / "example_7.png", 2, 2) as axes:
        for (left, right), gamma in zip(axes, (-0.5, 0.5)):
            problem, exact = _example(gamma, ufl.as_vector(flow))
            simple = problem.simplified(diffusion=0.5**gamma, velocity=0.5 ** (gamma / 2) * flow)
            result = fv.adapt(simple, estimator=mean, rtol=rtol, max_dofs=20_000, progress=False)
            solved = result.solution.problem
            share = fem.assemble_scalar(fem.form(solved.full_cells * ufl.dx))
            print(
                f"gamma {gamma}: converged {result.converged}, {result.solution.dofs:,} vertices, "
                f"mean off by {result.estimate.value / exact - 1:.2%}, full model on {share:.0%}",
                flush=True,
            )
            fv.plot_solution(result, ax=left, title=f"gamma = {gamma}", contours=True)
            options = {"label": "full model", "cmap": "Greys", "marks": False}
            fv.plot_model(solved, field=solved.full_cells, ax=right, **options)


def _example(gamma, flow):
    """The problem whose Kirchhoff transform is a product of sines, and its mean."""
    domain = fv.box(16, 16)
    x, power = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, gamma)
    sines = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    exact = sines ** (1 / (1 + power))
    source = 2 * np.pi**2 * sines / (1 + power) + exact
    source += ufl.dot(flow, ufl.grad(sines)) * sines ** (-power / (2 + 2 * power)) / (1 + power)
    problem = fv.Problem(
        domain,
        diffusion=lambda x, u: abs(u) ** power,
        velocity=lambda x, u: flow * abs(u) ** (power / 2),
        reaction=1,
        source=source,
        convection="advective",
        bcs=[fv.Dirichlet(0)],
    )
    along = np.sin(np.pi * (np.arange(10**5) + 0.5) / 10**5) ** (1 / (1 + gamma))
    return problem, along.mean() ** 2
