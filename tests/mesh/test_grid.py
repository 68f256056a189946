"""The arrays of a mesh."""

import numpy as np
import ufl

from helpers import distorted, per_cell


def test_diameters_are_those_of_ufl(dim):
    domain = distorted(dim, 3)
    size = ufl.CellDiameter(domain.mesh)
    assert np.allclose(per_cell(size, domain.mesh), domain.grid.diameters * domain.grid.volumes)
