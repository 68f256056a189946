"""The stepper of each scheme."""

from typing import Any

from fvfenicsx.errors import InputError
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.cells.mixed import Mixed
from fvfenicsx.schemes.cells.two_point import CellCentered
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.higher.system import Method
from fvfenicsx.schemes.limited.stepper import LimitedStepper
from fvfenicsx.schemes.transient.cells import CellStepper
from fvfenicsx.schemes.transient.higher import HigherStepper
from fvfenicsx.schemes.transient.nodal import NodalStepper
from fvfenicsx.schemes.transient.stepper import Stepper
from fvfenicsx.schemes.upwind import is_limited
from fvfenicsx.schemes.vertex_centered import VertexCentered


def stepper_for(scheme: Any, equation: Equation, *, repeated: bool) -> Stepper:
    """For a timeline's equation at t = 0. `repeated` says that most steps will be alike."""
    if isinstance(scheme, CellCentered | Mixed):
        return CellStepper(scheme, equation, repeated=repeated)
    if not isinstance(scheme, VertexCentered | Galerkin):
        raise InputError(
            f"scheme is {scheme!r:.80}; a run in time needs VertexCentered(), Galerkin(), "
            "CellCentered() or Mixed()"
        )
    if scheme.degree == 1:
        kind = LimitedStepper if is_limited(scheme) else NodalStepper
        return kind(scheme, equation, repeated=repeated)
    box = isinstance(scheme, VertexCentered)
    method = Method(scheme.degree, box, getattr(scheme, "upwind", "central"))
    return HigherStepper(scheme, method, equation, repeated=repeated)
