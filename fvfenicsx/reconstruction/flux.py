"""What the bounds need of an equilibrated flux, whatever its degree."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.reconstruction.bases import Basis
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.equilibration import Equilibrium
from fvfenicsx.reconstruction.loads import Loads
from fvfenicsx.reconstruction.material import Material


@dataclass(frozen=True)
class Reconstruction(ABC):
    """An equilibrated flux t for a function `u`, with the data that it was made from.

    Attributes:
        mismatch: The polynomial part of `flux_h - t`, in a form of the subclass's. Where A varies
            much in a cell, it is that for A's harmonic mean, whose flux the best t is closest to.
    """

    equation: Equation
    u: Expr
    material: Material
    loads: Loads
    boundary: BoundaryLoads
    equilibrium: Equilibrium
    mismatch: np.ndarray

    @abstractmethod
    def squares(self, field: np.ndarray) -> np.ndarray:
        """For each cell, the squared norm of a field like `mismatch`, in the metric of 1 / M."""

    @abstractmethod
    def curls(self) -> Basis:
        """The fields that may be added to t."""

    @abstractmethod
    def true_mismatch(self) -> tuple[Expr, np.ndarray]:
        """`flux_h - t`, and for each cell the norm of what that expression leaves out."""

    @abstractmethod
    def least(self) -> float:
        """A lower bound on `(flux_h - t, grad v) / |||v|||` for some v, but for the quadrature
        error in `loads`."""
