"""Data that the mesh does not follow keeps its guarantee; what cannot be enclosed is named."""

import re
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.reconstruction import loads
from helpers import cube

SCHEMES = [fv.VertexCentered(), fv.Mixed(), fv.CellCentered()]
ENDS = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]


def distance(x):
    return sum((x[c] - 0.47) ** 2 for c in range(len(x)))


@pytest.mark.parametrize("contrast", [1e-3, 1e3])
@pytest.mark.long
def test_adapt_converges_on_a_round_lens(contrast):
    """Around a disc in a uniform flow, u is a dipole."""
    domain, share = cube(2, 4), (1 - contrast) / (1 + contrast)
    inner, dipole = (fem.Constant(domain.mesh, value) for value in (contrast, 0.04 * share))
    problem = fv.Problem(
        domain,
        diffusion=lambda x: ufl.conditional(distance(x) < 0.04, inner, 1),
        bcs=fv.Dirichlet(lambda x: (x[0] - 0.47) * (1 + dipole / distance(x))),
    )
    result = fv.adapt(problem, rtol=0.15, progress=False)
    assert result.converged and all(level.guaranteed for level in result.history)
    assert result.solution.dofs < 5000
    assert result.solution.at((0.47, 0.47)) == pytest.approx(0, abs=0.01)  # by antisymmetry


@pytest.mark.long_in_3d
def test_a_lens_of_another_tensor(dim):
    tensor = np.eye(dim) + 0.9 * (1 - np.eye(dim))
    problem = fv.Problem(
        cube(dim, 3),
        diffusion=lambda x: ufl.conditional(
            distance(x) < 0.1, 20 * ufl.as_matrix(tensor.tolist()), ufl.Identity(dim)
        ),
        bcs=ENDS,
    )
    estimate = fv.estimate(fv.solve(problem))
    assert estimate.guaranteed, estimate.reason


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("bcs", [[fv.Dirichlet(0)], []], ids=["Dirichlet", "closed"])
def test_a_reaction_that_is_tiny_but_positive_does_not_blow_up_the_bound(scheme, bcs):
    problem = fv.Problem(
        cube(2, 12), reaction=lambda x: 100 * ufl.exp(-400 * distance(x)), source=1, bcs=bcs
    )
    solution = fv.solve(problem, scheme)
    estimate = fv.estimate(solution)
    assert estimate.guaranteed and estimate.total < 0.5 * solution.energy_norm()


def test_a_patch_smaller_than_a_cell_fixes_the_level(dim):
    """For v = 1 the residual is the source less the uptake, and the norm is the root of 0.1 c."""
    problem = fv.Problem(
        cube(dim, 4), source=1, reaction=lambda x: ufl.conditional(x[0] < 0.1, 1e-3, 0)
    )
    estimate = fv.certify(problem, fem.Function(problem.domain.grid.space))
    assert estimate.guaranteed, estimate.reason
    assert 100 <= estimate.total <= 110


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"source": lambda x: distance(x) ** -0.25}, r"source cannot be enclosed in cell \d+ at"),
        ({"reaction": lambda x: ufl.bessel_J(0, x[0])}, "reaction cannot be enclosed in cell"),
        ({"diffusion": lambda x: x[0]}, "diffusion cannot be enclosed between positive numbers"),
        (
            {"bcs": [ENDS[0], fv.Neumann(lambda x: abs(x[0] - 0.3) ** -0.25, "top")]},
            "Neumann condition cannot be enclosed",
        ),
        (
            {"reaction": lambda x: 1 - 1.01 * ufl.exp(-1e8 * distance(x))},
            r"c \+ div\(b\)/2 is negative",
        ),
    ],
)
def test_what_cannot_be_proven_is_named_with_its_place(arguments, reason):
    estimate = fv.estimate(fv.solve(fv.Problem(cube(2, 4), **{"bcs": ENDS} | arguments)))
    assert not estimate.guaranteed and re.search(reason, estimate.reason)
    assert 0 < estimate.total < np.inf


def test_a_diffusion_that_is_negative_in_a_speck_is_refused(dim):
    problem = fv.Problem(
        cube(dim, 2), diffusion=lambda x: ufl.conditional(distance(x) < 1e-6, -1, 1), bcs=ENDS
    )
    with pytest.raises(fv.InputError, match="not positive definite"):
        fv.estimate(fv.solve(problem))


@pytest.mark.filterwarnings("ignore:upwinding spreads:fvfenicsx.Notice")
@pytest.mark.long_in_3d
def test_a_velocity_without_divergence_on_paper_keeps_the_guarantee(dim):
    def velocity(x):
        stream = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        return [stream.dx(1), -stream.dx(0), 0][:dim]

    diffusion = fv.Dispersion(0.1, 0.05, 0.1) if dim == 2 else 0.1
    problem = fv.Problem(cube(dim, 4), diffusion=diffusion, velocity=velocity, bcs=ENDS)
    estimate = fv.estimate(fv.solve(problem))
    assert estimate.guaranteed, estimate.reason


@pytest.mark.parametrize("bcs", [[fv.Dirichlet(0, "left")], []], ids=["Dirichlet", "closed"])
def test_the_bound_covers_any_error_in_the_means_that_quadrature_admits(dim, bcs, monkeypatch):
    """Quadrature is made to miss a whole source, and to say so. Then u_h = 0 has the error of u."""
    project = loads.project

    def blind(simplices, field, degree):
        found = project(simplices, field, degree)
        if field.ufl_shape:
            return found
        return replace(
            found, values=0 * found.values, means=0 * found.means, mean_error=np.abs(found.means)
        )

    monkeypatch.setattr(loads, "project", blind)
    source = lambda x: ufl.sign(x[0] - (-1 if bcs else 0.5))  # noqa: E731
    problem = fv.Problem(cube(dim, 4), source=source, bcs=bcs)
    estimate = fv.certify(problem, fem.Function(problem.domain.grid.space))
    error = np.sqrt(1 / 3 if bcs else 1 / 12)
    assert estimate.guaranteed and error <= estimate.total <= (1.5 if bcs else 50) * error
