"""A meshed box at a random place, in random units. The oracles know only the unit box."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

import fvfenicsx as fv
from helpers import cube, distorted, moved

MAP_ORIGIN = np.array([512345.0, 5412345.0, 250.0])


@dataclass(frozen=True, eq=False)
class Frame:
    """The point y of the unit box lies at `origin + length * axes @ y`.

    Attributes:
        count: Cells along each axis.
        conductivity, head: The units of the diffusion and of the solution.
    """

    domain: fv.Domain
    count: int
    regular: bool
    origin: np.ndarray
    axes: np.ndarray
    length: float
    conductivity: float
    head: float

    @property
    def dim(self):
        return len(self.origin)

    @property
    def rate(self):
        """The unit of an outflow. Times `head`, it is that of the squared energy norm."""
        return self.conductivity * self.head * self.length ** (self.dim - 2)

    def unit(self, name):
        powers = {"diffusion": 0, "velocity": 1, "transfer": 1, "reaction": 2}
        if name in powers:
            return self.conductivity / self.length ** powers[name]
        return self.conductivity * self.head / self.length ** {"flux": 1, "source": 2}[name]

    def constant(self, value):
        return fem.Constant(self.domain.mesh, np.array(value, float))

    def place(self, y):
        return self.origin + self.length * np.asarray(y) @ self.axes.T

    def local(self, x):
        return (x[..., : self.dim] - self.origin) @ self.axes / self.length

    def offset(self, centre):
        return ufl.SpatialCoordinate(self.domain.mesh) - self.constant(self.place(centre))

    def coordinate(self, axis, centre=0.0, width=1.0):
        """`(y[axis] - centre) / width`, in UFL."""
        normal = self.constant(self.axes[:, axis] / (self.length * width))
        return ufl.dot(normal, self.offset(centre * np.eye(self.dim)[axis]))

    def squared_radius(self, centre, width=1.0):
        """`|y - centre|^2 / width^2`, in UFL."""
        offset = self.offset(centre)
        return ufl.dot(offset, offset) / self.constant((self.length * width) ** 2)

    def interpolate(self, values, element):
        """The Function with `values(y)` at its nodes."""
        function = fem.Function(fem.functionspace(self.domain.mesh, element))
        function.interpolate(lambda x: values(self.local(x.T)))
        return function

    def __str__(self):
        mesh = f"{self.count}^{self.dim} {'regular' if self.regular else 'distorted'} cells"
        units = f"length {self.length:.6g}, A {self.conductivity:.6g}, u {self.head:.6g}"
        return f"{mesh} at {self.origin}, first axis {self.axes[:, 0]}, units: {units}"


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_frame(rng, dim, regular=False, most=None):
    count = int(rng.integers(2, 1 + (most or {2: 10, 3: 3}[dim])))
    regular = bool(rng.random() < 0.5) or regular
    domain = cube(dim, count) if regular else distorted(dim, count, int(rng.integers(1000)))
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.5 else np.eye(dim)
    origin, units = np.zeros(dim), (1.0, 1.0, 1.0)
    if rng.random() < 0.3:
        origin = MAP_ORIGIN[:dim]
        units = tuple(log_uniform(rng, *ends) for ends in [(200, 5000), (1e-7, 1e-2), (1, 100)])
    domain = moved(domain, lambda y: origin + units[0] * y @ axes.T)
    return Frame(domain, count, regular, origin, axes, *units)
