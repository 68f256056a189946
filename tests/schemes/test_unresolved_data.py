"""Steps and peaks inside cells deliver their true rates, in every scheme."""

import functools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.model.averaging import averaged
from fvfenicsx.ranges import means
from helpers import cube

pytestmark = pytest.mark.filterwarnings("ignore::fvfenicsx.Notice")

NODAL = {"donald": fv.VertexCentered(), "galerkin": fv.Galerkin()}
SCHEMES = NODAL | {
    "voronoi": fv.VertexCentered("voronoi"),
    "mixed": fv.Mixed(),
    "two-point": fv.CellCentered(),
}
every_scheme = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
CENTRE = np.array([0.41, 0.57, 0.46])
ENDS = [fv.Dirichlet(0, ["left", "right"])]


def distance2(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return (x - fem.Constant(domain.mesh, CENTRE[: len(x)])) ** 2


def ball(domain, radius):
    """Its indicator over its volume."""
    dim = domain.grid.dim
    volume = math.pi * radius**dim * (1 if dim == 2 else 4 / 3)
    inside = distance2(domain) < fem.Constant(domain.mesh, radius**2)
    return ufl.conditional(inside, fem.Constant(domain.mesh, 1 / volume), 0)


def step(domain, axis, place, below, above):
    numbers = fem.Constant(domain.mesh, np.array([place, below, above], float))
    return ufl.conditional(
        ufl.SpatialCoordinate(domain.mesh)[axis] < numbers[0], numbers[1], numbers[2]
    )


@every_scheme
@pytest.mark.long_in_3d
def test_a_small_patch_delivers_its_rate(dim, scheme):
    domain = cube(dim, 3)
    solution = fv.solve(fv.Problem(domain, source=ball(domain, 0.01), bcs=ENDS), scheme)
    rtol = 1e-3 if dim == 2 else 2e-2
    assert solution.outflow() == pytest.approx(1, rtol)
    assert solution.budget().source == pytest.approx(1, rtol)
    if scheme in NODAL.values():  # by reciprocity with the solution x
        assert solution.outflow("right") / solution.outflow() == pytest.approx(CENTRE[0], 1e-3)


@every_scheme
def test_a_peak_that_no_point_hits_delivers_its_rate(scheme):
    domain, width = cube(2, 3), 1e-3
    peak = ufl.exp(-distance2(domain) / width**2) / (math.pi * width**2)
    solution = fv.solve(fv.Problem(domain, source=peak, bcs=ENDS), scheme)
    assert solution.outflow() == pytest.approx(1, 1e-4)


@every_scheme
def test_a_boundary_patch_delivers_its_rate(dim, scheme):
    domain = cube(dim, 3)
    bcs = [fv.Dirichlet(0, "left"), fv.Neumann(step(domain, 1, 0.12, -1, 0), "right")]
    assert fv.solve(fv.Problem(domain, bcs=bcs), scheme).outflow("left") == pytest.approx(0.12)


@every_scheme
def test_a_level_in_balance_with_drains_stays_exact(scheme):
    domain = cube(2, 3)
    drain, level = ball(domain, 0.2), fem.Constant(domain.mesh, 1500.0)
    # The ambient value differs only where nothing is exchanged.
    wall = fv.Robin(step(domain, 1, 0.4, 2, 0), step(domain, 1, 0.4, 1500, 0), "right")
    problem = fv.Problem(domain, reaction=drain, source=drain * level, bcs=[wall])
    assert np.abs(fv.solve(problem, scheme).u.x.array - 1500).max() < 1e-6


@pytest.mark.parametrize("scheme", NODAL.values(), ids=NODAL)
def test_a_layer_along_the_flow_has_its_true_conductance_and_energy(dim, scheme):
    # With 1 - x on the whole boundary, one cell across leaves the scheme no freedom.
    domain = cube(dim, 1)
    problem = fv.Problem(
        domain, diffusion=step(domain, 1, 0.12, 100, 1), bcs=fv.Dirichlet(lambda x: 1 - x[0])
    )
    assert fv.solve(problem, scheme).energy_norm() ** 2 == pytest.approx(12.88)


@pytest.mark.parametrize("scheme", NODAL.values(), ids=NODAL)
def test_the_flow_past_a_lens_is_its_energy(scheme):
    domain = cube(2, 4)
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    solution = fv.solve(fv.Problem(domain, diffusion=1 + ball(domain, 0.2), bcs=bcs), scheme)
    assert solution.outflow("right") == pytest.approx(solution.energy_norm() ** 2, 1e-4)


@every_scheme
@pytest.mark.parametrize("convection", ["conservative", "advective"])
def test_a_jet_carries_its_true_flow(scheme, convection):
    domain = cube(2, 3)
    jet = ufl.as_vector([step(domain, 1, 0.12, 5, 0), 0])
    problem = fv.Problem(domain, velocity=jet, convection=convection, bcs=fv.Dirichlet(1, "left"))
    solution = fv.solve(problem, scheme)
    assert np.abs(solution.u.x.array - 1).max() < 1e-8
    assert solution.outflow("right") == pytest.approx(0.6)


@pytest.mark.parametrize("scheme", NODAL.values(), ids=NODAL)
def test_a_nonlinear_patch_finds_its_balance(scheme):
    """The uptake `u^2` on 0.12 of the area takes all of an inflow of 0.48, so u is near 2."""
    domain = cube(2, 3)
    zone, strong = step(domain, 0, 0.12, 1, 0), fem.Constant(domain.mesh, 1e6)
    problem = fv.Problem(
        domain,
        diffusion=lambda x, u: ufl.conditional(x[1] < 0.4, strong * (1 + u**2), strong),
        source=lambda x, u: -zone * u**2 * zone,
        bcs=[fv.Neumann(-0.48, "right")],
    )
    assert fv.solve(problem, scheme, guess=1).at((0.5, 0.5)) == pytest.approx(2, 1e-5)


@every_scheme
def test_pure_neumann_data_is_judged_by_its_true_rates(scheme):
    domain = cube(2, 3)

    def solve(outflow):
        bcs = [fv.Neumann(outflow, "right")]
        return fv.solve(fv.Problem(domain, source=ball(domain, 0.01), bcs=bcs), scheme)

    assert solve(1.0).imbalance() < 1e-9
    with pytest.raises(fv.InputError, match="incompatible"):
        solve(0.95)


def test_a_peak_is_found_among_many_smooth_cells():
    domain, width = cube(2, 48), 1e-4
    peak = ufl.exp(-distance2(domain) / width**2) / (math.pi * width**2)
    source = peak + ufl.exp(ufl.SpatialCoordinate(domain.mesh)[0])
    solution = fv.solve(fv.Problem(domain, source=source, bcs=ENDS), fv.Mixed())
    assert solution.outflow() == pytest.approx(math.e, 1e-4)


def test_resolved_data_is_left_alone(dim):
    domain = cube(dim, 4)
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = fv.Problem(
        domain,
        diffusion=step(domain, 0, 0.5, 1, 10),
        source=ufl.sin(math.pi * x[0]) * ufl.sin(math.pi * x[1]),
        bcs=[fv.Robin(ufl.exp(x[1]), 1)],
    )
    assert averaged(problem.equation) is problem.equation


def test_time_steps_integrate_fixed_data_once_and_follow_a_change(monkeypatch):
    domain, calls, partition = cube(2, 3), [], means.partition
    monkeypatch.setattr(means, "partition", lambda *args: calls.append(1) or partition(*args))
    old, place = fem.Function(domain.grid.space), fem.Constant(domain.mesh, 0.12)
    storage = ufl.conditional(ufl.SpatialCoordinate(domain.mesh)[0] < place, 2e9, 1e9)
    problem = fv.Problem(domain, reaction=storage, source=storage * old)
    step = functools.partial(fv.VertexCentered().solve, problem, None, None)
    for power in (1, 2):
        old.interpolate(lambda x, power=power: x[0] ** power)
        assert np.abs(step().u.x.array - old.x.array).max() < 1e-6
    assert len(calls) == 1
    place.value = 0.2
    step()
    assert len(calls) == 2


def test_geometry_keeps_its_value_on_the_submesh(dim):
    domain = cube(dim, 2)
    mesh = domain.mesh
    cellwise = ufl.CellDiameter(mesh) + ufl.CellVolume(mesh) * ufl.Circumradius(mesh)
    problem = fv.Problem(domain, diffusion=cellwise, bcs=[fv.Robin(ufl.FacetArea(mesh), 1)])
    sums = []
    for equation in (problem.equation, fv.solve(problem).on_submesh()[1]):
        on = equation.domain
        form = equation.diffusion * on.dx() + equation.sides[0].transfer * on.ds()
        sums.append(mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))))
    assert sums[1] == pytest.approx(sums[0])
