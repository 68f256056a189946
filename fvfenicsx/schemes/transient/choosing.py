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
from fvfenicsx.schemes.vertex_centered import VertexCentered
from fvfenicsx.schemes.wells.stepper import WellStepper


def stepper_for(scheme: Any, equation: Equation, *, until: float, repeated: bool) -> Stepper:
    """For a timeline's equation at t = 0. `repeated` says that most steps will be alike."""
    stepper = _plain_stepper(scheme, equation, repeated)
    special = any(screen.thin or screen.coupled for screen in equation.screens)
    return WellStepper(stepper, scheme, until) if special and not equation.dual else stepper


def _plain_stepper(scheme: Any, equation: Equation, repeated: bool) -> Stepper:
    if isinstance(scheme, CellCentered | Mixed):
        return CellStepper(scheme, equation, repeated=repeated)
    if not isinstance(scheme, VertexCentered | Galerkin):
        raise InputError(
            f"scheme is {scheme!r:.80}; a run in time needs VertexCentered(), Galerkin(), "
            "CellCentered() or Mixed()"
        )
    if scheme.degree == 1:
        limited = isinstance(scheme, VertexCentered) and scheme.limits(equation)
        kind = LimitedStepper if limited else NodalStepper
        return kind(scheme, equation, repeated=repeated)
    box = isinstance(scheme, VertexCentered)
    method = Method(scheme.degree, box, getattr(scheme, "upwind", "central"))
    return HigherStepper(scheme, method, equation, repeated=repeated)
