"""A solution with thin wells, as that of a problem with wide ones plus a small leftover."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import summed
from fvfenicsx.reconstruction.boundary import BoundaryLoads, boundary_weights
from fvfenicsx.reconstruction.material import Material, sample_material
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.leftovers import Leftover, Leftovers, Medium


@dataclass(frozen=True)
class Regular:
    """`u* = u + detail.potential`. Its residual is that of `u` in `equation`, plus the leftovers.

    Attributes:
        equation: With wide footprints, which hold the leftovers' slack, and without screens.
        rates: Of each screen's sections.
        medium: Proven.
        leftovers: By the number of the screen.
    """

    equation: Equation
    u: fem.Function
    detail: Detail
    rates: list[np.ndarray]
    medium: Medium
    leftovers: dict[int, Leftover]


def needs_wells(solution: Solution) -> bool:
    """Whether `u` alone is not the whole solution, or its wells' rates are not given."""
    detail, equation = solution.well_detail(), solution.equation
    coupled = any(screen.coupled for screen in equation.screens)
    return not equation.dual and (coupled or bool(detail and detail.known))


def proven_medium(material: Material, boundary: BoundaryLoads) -> Medium:
    decay, transfer = np.maximum(material.most_decay, 0), np.maximum(boundary.most_weight, 0)
    return Medium(material.diffusion, material.softest, material.stiffest, decay, transfer)


def regular_part(solution: Solution, medium: Medium | None = None) -> Regular:
    """This is collective."""
    equation, rates = solution.equation, solution.equation.section_rates
    detail = solution.well_detail() or Detail(equation, None)
    medium = medium or proven_medium(sample_material(equation), boundary_weights(equation))
    u = detail.regular(solution.u, rates) if detail.known else solution.u
    return with_wide_sources(equation, u, detail, rates, medium)


def with_wide_sources(
    equation: Equation, u: fem.Function, detail: Detail, rates: list[np.ndarray], medium: Medium
) -> Regular:
    """For the regular part `u` of a solution with these rates; the equation may be the dual one."""
    leftovers = {}
    footprints = [
        summed([unit * rate for unit, rate in zip(units, own)])
        for own, (units, _) in zip(rates, detail.equation.sections)
    ]
    for k, known in detail.known.items():
        leftovers[k] = Leftovers(known.patch, medium).leftover(
            known.strengths(rates[k]), known.psi.reach
        )
        footprints[k] = known.patch.wide_source(known.wide, rates[k], leftovers[k].slack)
    return Regular(equation.with_footprints(footprints), u, detail, rates, medium, leftovers)
