"""Compiles the kernels, and the forms of the commonest problems, into the caches."""

import fvfenicsx as fv
from fvfenicsx import catalog

for shape in "square", "cube":
    problem = catalog.unit_load(shape, 2).problem
    for scheme in fv.VertexCentered(), fv.Mixed():
        fv.adapt(problem, rtol=0.5, scheme=scheme)
    fv.estimate(fv.solve(problem), fv.Goal(lambda u, domain: u * domain.dx()))
    domain = problem.domain
    layered = fv.Problem(
        domain, diffusion=lambda x: 1 + x[0], source=lambda x: x[1], bcs=[fv.Dirichlet(0)]
    )
    fv.estimate(fv.solve(layered))
