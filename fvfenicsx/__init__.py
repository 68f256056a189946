"""Adaptive finite volumes with guaranteed error bounds, for FEniCSx."""

from fvfenicsx._folders import stand_in_for_home as _stand_in_for_home

try:
    _stand_in_for_home()  # DOLFINx reads the home folder as it is imported
    from mpi4py import MPI as _MPI  # noqa: F401  (the binary DOLFINx needs MPI loaded first)

    import dolfinx as _dolfinx
except ImportError as _error:
    raise ImportError(
        "fvfenicsx needs DOLFINx 0.11. Get it with `conda install -c conda-forge fenics-dolfinx`, "
        "from the official Docker image, or, on Linux x86-64, as a third party's binary build "
        'with `pip install ".[binary]"` in the fvfenicsx folder.'
    ) from _error

if tuple(map(int, _dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise ImportError(f"fvfenicsx needs DOLFINx 0.11, but found {_dolfinx.__version__}")

from fvfenicsx.adaptivity.history import Level, Result
from fvfenicsx.adaptivity.marking import Bulk, Equidistribution, Marking, Maximum, mark
from fvfenicsx.adaptivity.predictive import Predictive
from fvfenicsx.adaptivity.refining import refine
from fvfenicsx.driver import adapt
from fvfenicsx.dual.element import dual_space
from fvfenicsx.dual.quadrature import dual_boundary, dual_faces, dual_volumes
from fvfenicsx.errors import ConvergenceError, InputError, Notice
from fvfenicsx.estimators.averaging import Averaging
from fvfenicsx.estimators.certificates import certify, certify_fluxes
from fvfenicsx.estimators.equilibrated import Equilibrated, estimate
from fvfenicsx.estimators.estimate import Estimate, Estimator
from fvfenicsx.estimators.goals.functionals import Flow, Outflow, PointValue
from fvfenicsx.estimators.goals.goal import Goal
from fvfenicsx.estimators.goals.nonconformity import nonconformity
from fvfenicsx.estimators.residual import Residual
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.evolving import evolve
from fvfenicsx.formats.fields.rasters import read_raster
from fvfenicsx.formats.reading import read_mesh
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.shapes import box
from fvfenicsx.model.conditions import Dirichlet, Neumann, Robin, TotalFlux
from fvfenicsx.model.dual_cells import OnDualCells
from fvfenicsx.model.flow import Dispersion
from fvfenicsx.model.layers import extrude
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.raster import Raster
from fvfenicsx.model.schedule import Schedule
from fvfenicsx.model.wells import Well
from fvfenicsx.output.convergence import plot_convergence
from fvfenicsx.output.pictures.calls import (
    plot_dual_cells,
    plot_flux,
    plot_indicators,
    plot_model,
    plot_slice,
    plot_solution,
)
from fvfenicsx.output.series import plot_series
from fvfenicsx.schemes.cells.mixed import Mixed
from fvfenicsx.schemes.cells.two_point import CellCentered
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.monotonicity import monotonicity
from fvfenicsx.schemes.solution import Scheme, Solution
from fvfenicsx.schemes.solve import solve
from fvfenicsx.schemes.vertex_centered import VertexCentered
from fvfenicsx.storage.loading import Saved, load
from fvfenicsx.storage.saving import save
from fvfenicsx.storage.tables import save_history

__all__ = [
    "Averaging",
    "Bulk",
    "CellCentered",
    "ConvergenceError",
    "Dirichlet",
    "Dispersion",
    "Domain",
    "Equidistribution",
    "Equilibrated",
    "Estimate",
    "Estimator",
    "Evolution",
    "Flow",
    "Galerkin",
    "Goal",
    "InputError",
    "Level",
    "Marking",
    "Maximum",
    "Mixed",
    "Neumann",
    "Notice",
    "OnDualCells",
    "Outflow",
    "PointValue",
    "Predictive",
    "Problem",
    "Raster",
    "Residual",
    "Result",
    "Robin",
    "Saved",
    "Schedule",
    "Scheme",
    "Solution",
    "TotalFlux",
    "VertexCentered",
    "Well",
    "adapt",
    "as_solution",
    "box",
    "certify",
    "certify_fluxes",
    "dual_boundary",
    "dual_faces",
    "dual_space",
    "dual_volumes",
    "estimate",
    "evolve",
    "extrude",
    "load",
    "mark",
    "monotonicity",
    "nonconformity",
    "plot_convergence",
    "plot_dual_cells",
    "plot_flux",
    "plot_indicators",
    "plot_model",
    "plot_series",
    "plot_slice",
    "plot_solution",
    "read_mesh",
    "read_raster",
    "refine",
    "save",
    "save_history",
    "solve",
]
