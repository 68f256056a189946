"""The ways to get an approximation and its bound."""

import numpy as np

import fvfenicsx as fv
from studies.piecewise import owned_corners

FLUXES = ("local", "direct", "blend")


def approximate(trial, method, degree):
    """A Function, its energy estimate, and the Solution that it is part of, if any."""
    problem, frame = trial.problem, trial.frame
    if method.startswith("certify"):
        u_h = frame.interpolate(lambda y: frame.head * trial.exact(y), ("P", int(method[-1])))
        return u_h, fv.certify(problem, u_h), None
    options = {} if degree == 1 else {"degree": degree}
    if method in ("mixed", "oswald", "fluxes"):
        scheme = fv.Mixed()
    elif method == "cell":
        scheme = fv.CellCentered()
    else:
        scheme = (fv.Galerkin if method == "galerkin" else fv.VertexCentered)(**options)
    solution = fv.solve(problem, scheme)
    if method == "fluxes":
        solution, estimate = fv.certify_fluxes(problem, *_cell_arrays(solution), rtol=0.1)
        return solution.u, estimate, solution
    estimator = fv.Equilibrated(
        method if method in FLUXES else "minimized", "oswald" if method == "oswald" else "minimized"
    )
    return solution.u, fv.estimate(solution, estimator), solution


def _cell_arrays(solution):
    """What another code would hand over: the values at the centroids, and each facet's outflow."""
    corners = owned_corners(solution.problem.domain.mesh)
    count, width, _ = corners.shape
    dim, cells = width - 1, np.arange(count, dtype=np.int32)
    middles = (corners.sum(axis=1, keepdims=True) - corners) / dim
    fluxes = solution.flux().eval(middles.reshape(-1, 3), cells.repeat(width))
    edges = (corners[:, 1:] - corners[:, :1])[..., :dim]
    gradients = np.linalg.inv(edges).mT
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    areas = -gradients * np.abs(np.linalg.det(edges))[:, None, None] / (dim - 1)
    values = solution.u.eval(corners.mean(axis=1), cells).ravel()
    return values, (fluxes.reshape(count, width, dim) * areas).sum(axis=2)
