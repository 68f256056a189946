"""Problems for the schemes of higher degree. Their numbers are Constants, so they share forms."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx import catalog
from helpers import TENSORS, distorted, moved

MAP_ORIGIN = np.array([512345.0, 5412345.0, 250.0])
DIRECTION = np.array([0.9, -0.5, 0.3])


def number(x, value):
    return fem.Constant(ufl.domain.extract_unique_domain(x), np.array(value, float))


def power(degree):
    """`(1 + DIRECTION . x)^degree`, which has every monomial. It takes NumPy's points too."""
    return lambda x: (1 + sum(float(a) * s for a, s in zip(DIRECTION, x))) ** degree


def general(domain, exact, length=1.0, conductivity=1.0, **options):
    """A tensor, a flow, a reaction, and every kind of condition that takes data."""
    dim = domain.mesh.topology.dim
    return catalog.manufactured(
        domain,
        exact,
        dirichlet=["left", *["front", "back"] * (dim - 2)],
        neumann="right",
        robin=(2 * conductivity / length, "top"),
        total_flux="bottom",
        degree=12,
        diffusion=conductivity * np.array(TENSORS[dim]),
        velocity=conductivity / length * np.array([1.0, 0.5, 0.2][:dim]),
        reaction=conductivity / length**2,
        **options,
    )


def smooth(dim, count, *, datum=0.0, length=1.0, conductivity=1.0, on_map=False):
    """`general` for a solution that is no polynomial, in any units."""
    origin = on_map * MAP_ORIGIN[:dim]

    def exact(x):
        y = (x - number(x, origin)) / number(x, length)
        return number(x, datum) + ufl.sin(2 * y[0] + 0.5) * ufl.exp(y[1] - y[dim - 1] / 3)

    domain = moved(distorted(dim, count), lambda y: origin + length * y)
    return general(domain, exact, length, conductivity)
