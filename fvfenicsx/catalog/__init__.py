"""Named test problems with their exact solutions, for demos, tests and benchmarks."""

from fvfenicsx.catalog.case import Case, manufactured
from fvfenicsx.catalog.diffusion import checkerboard, corner, fichera, nafems_t4, unit_load
from fvfenicsx.catalog.domains import box, corner_domain, tagged
from fvfenicsx.catalog.transport import smith_hutton, tanh_layer

__all__ = [
    "Case",
    "box",
    "checkerboard",
    "corner",
    "corner_domain",
    "fichera",
    "manufactured",
    "nafems_t4",
    "smith_hutton",
    "tagged",
    "tanh_layer",
    "unit_load",
]
