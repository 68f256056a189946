"""A Gaussian pulse that a skew flow carries through the unit square."""

import numpy as np

DIFFUSION, VELOCITY, START, UNTIL = 1e-3, (0.8, 0.5), (0.25, 0.3), 0.6


def height(x, t, exp=np.exp):
    square = sum((x[k] - START[k] - VELOCITY[k] * t) ** 2 for k in range(2))
    return exp(-square / (4 * DIFFUSION * (1 + t))) / (1 + t)


def figures(points, values, seconds):
    exact = height(points, UNTIL)
    error = np.linalg.norm(values - exact) / np.linalg.norm(exact)
    return {"dofs": len(values), "error": error, "least": values.min(), "seconds": seconds}
