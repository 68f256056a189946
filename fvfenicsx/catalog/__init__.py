"""Named test problems with their exact solutions, for demos, tests and benchmarks."""

from fvfenicsx.catalog.case import Case, manufactured
from fvfenicsx.catalog.diffusion import checkerboard, corner, fichera, nafems_t4, unit_load
from fvfenicsx.catalog.domains import box, corner_domain, tagged

__all__ = [
    "Case",
    "box",
    "checkerboard",
    "corner",
    "corner_domain",
    "fichera",
    "manufactured",
    "nafems_t4",
    "tagged",
    "unit_load",
]
