"""Named test problems with their exact solutions, for demos, tests and benchmarks."""

from fvfenicsx.catalog.case import Case, manufactured
from fvfenicsx.catalog.diffusion import (
    checkerboard,
    corner,
    dual_checkerboard,
    fichera,
    nafems_t4,
    unit_load,
)
from fvfenicsx.catalog.domains import acute_square, corner_domain
from fvfenicsx.catalog.transport import smith_hutton, tanh_layer
from fvfenicsx.formats.fields.permeability import read_permeability
from fvfenicsx.mesh.shapes import box, from_arrays, tagged

__all__ = [
    "Case",
    "acute_square",
    "box",
    "checkerboard",
    "corner",
    "corner_domain",
    "dual_checkerboard",
    "fichera",
    "from_arrays",
    "manufactured",
    "nafems_t4",
    "read_permeability",
    "smith_hutton",
    "tagged",
    "tanh_layer",
    "unit_load",
]
