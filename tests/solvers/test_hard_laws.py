"""Laws that vanish, switch off, saturate or have several roots, solved from the default start."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog

long = pytest.mark.long
DONALD, VORONOI, GALERKIN = fv.VertexCentered(), fv.VertexCentered("voronoi"), fv.Galerkin()
SETUPS = pytest.mark.parametrize(
    ("space", "scheme"),
    [
        (2, DONALD),
        pytest.param(3, GALERKIN, marks=long),
        pytest.param(2, VORONOI, marks=long),
    ],
    ids=["donald", "galerkin-3d", "voronoi"],
)


def strip(count, length=1.0, space=2, **options):
    """One layer of square cells along x."""
    upper = (length, *[length / count] * (space - 1))
    return catalog.box(count, *[1] * (space - 1), upper=upper, **options)


def numbers(domain, *values):
    return [fem.Constant(domain.mesh, float(value)) for value in values]


def at(solution, x):
    return solution.at((x, *[0] * (solution.problem.domain.mesh.topology.dim - 1)))


def least(solution):
    return min(MPI.COMM_WORLD.allgather(solution.u.x.array.min(initial=np.inf)))


def layers(contrast, datum, space=2):
    """The middle third conducts `contrast` times as well as the outer ones."""
    regions = {"outer": lambda x: x[0] > -1, "middle": lambda x: abs(x[0] - 1.5) < 0.5}
    domain = strip(60, 3, space, regions=regions)
    k, zero = numbers(domain, contrast, datum)
    laws = {"outer": lambda x, u: ufl.exp(4 * (u - zero)), "middle": k}
    ends = [fv.Dirichlet(datum, "left"), fv.Dirichlet(datum + 1, "right")]
    return fv.Problem(domain, diffusion=laws, bcs=ends)


@SETUPS
@pytest.mark.parametrize("datum", [0, 1000])
def test_a_contrast_either_way(space, scheme, datum):
    """exp(4 u) is linear in the outer layers. A good conductor is level; a poor one takes all."""
    level = np.log((1 + np.exp(4)) / 2) / 4
    good, poor = (fv.solve(layers(k, datum, space), scheme) for k in (1e12, 1e-12))
    assert at(good, 1.5) - datum == pytest.approx(level, abs=2e-3)
    assert at(poor, 1.25) - datum == pytest.approx(0.25, abs=1e-6)


@SETUPS
@pytest.mark.parametrize(("level", "unit"), [(10, 1), (-300, 1), (2e5, 1e-9)])
def test_a_one_way_drain_alone_fixes_the_level(space, scheme, level, unit):
    domain = strip(20, 100, space)
    z, h = numbers(domain, level, 0.5 * unit)
    drain = fv.Neumann(lambda x, u: h * ufl.max_value(u - z, 0), on="right")
    problem = fv.Problem(domain, diffusion=5 * unit, source=1e-3 * unit, bcs=[drain])
    assert at(fv.solve(problem, scheme), 100) - level == pytest.approx(0.2, abs=1e-3)
    pumped = fv.Problem(domain, diffusion=5 * unit, source=-1e-3 * unit, bcs=[drain])
    with pytest.raises(fv.ConvergenceError, match="falls without bound"):
        fv.solve(pumped, scheme)


@SETUPS
@pytest.mark.parametrize(("half", "unit", "datum"), [(0.1, 1, 0), (1e-3, 1e-9, 0), (1e-6, 1, 50)])
def test_monod_uptake_stays_positive(space, scheme, half, unit, datum):
    """The first integral of u'' = 10 u / (K + u) gives the inflow."""
    domain = strip(100, 1, space)
    K, rate, zero = numbers(domain, half * unit, 10 * unit, datum)
    problem = fv.Problem(
        domain,
        source=lambda x, u: -rate * (u - zero) / (K + (u - zero)),
        bcs=[fv.Dirichlet(datum + unit, "left")],
    )
    solution = fv.solve(problem, scheme)
    inflow = unit * np.sqrt(20 * (1 - half * np.log(1 + 1 / half)))
    assert -solution.outflow("left") * 100 ** (space - 1) == pytest.approx(inflow, rel=5e-3)
    assert least(solution) - datum >= -1e-9 * unit


@SETUPS
@pytest.mark.parametrize("power", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("clipped", [False, pytest.param(True, marks=long)])
def test_freundlich_uptake_has_a_dead_core(space, scheme, power, clipped):
    """u'' = k u^p has the solution (1 - 2 x)^m up to x = 1/2, where m = 2 / (1 - p)."""
    domain, m = strip(100, 1, space), 2 / (1 - power)
    k, p = numbers(domain, 4 * m * (m - 1), power)
    problem = fv.Problem(
        domain,
        source=lambda x, u: -k * (ufl.max_value(u, 0) if clipped else u) ** p,
        bcs=[fv.Dirichlet(1, "left")],
    )
    solution = fv.solve(problem, scheme)
    assert at(solution, 0.1) == pytest.approx(0.8**m, rel=0.01)
    assert abs(at(solution, 0.8)) < 1e-9 and np.isfinite(fv.estimate(solution).total)


def aquifer(upstream, recharge, base=0.0, space=2, count=50):
    domain = strip(count, 1000, space)
    (bottom,) = numbers(domain, base)
    ends = [fv.Dirichlet(base + upstream, "left"), fv.Dirichlet(base, "right")]
    return fv.Problem(domain, diffusion=lambda x, u: 1e-4 * (u - bottom), source=recharge, bcs=ends)


@SETUPS
@pytest.mark.parametrize(("upstream", "base"), [(5, 0), (0, 0), (0, 730)])
def test_dupuit_flow_to_a_dry_toe(space, scheme, upstream, base):
    solution = fv.solve(aquifer(upstream, 1e-8, base, space), scheme)
    assert at(solution, 500) - base == pytest.approx(np.sqrt(upstream**2 / 2 + 25), rel=0.01)
    assert 0 < fv.estimate(solution).total < 0.2 * solution.energy_norm()


def test_adapt_converges_at_a_dry_toe():
    result = fv.adapt(aquifer(5, 1e-8, count=10), rtol=0.02, max_dofs=10_000, progress=False)
    assert result.converged and not result.estimate.guaranteed
    assert at(result.solution, 950) == pytest.approx(np.sqrt(1.25 + 4.75), rel=0.01)


def test_an_overpumped_aquifer_says_so():
    with pytest.raises(fv.ConvergenceError, match="diffusion vanishes, near"):
        fv.solve(aquifer(5, -1e-8, count=10))


@SETUPS
def test_radiation_alone_fixes_a_positive_temperature(space, scheme):
    sky = fv.Neumann(lambda x, u: 5.67e-8 * (u**4 - 300.0**4), on="right")
    problem = fv.Problem(strip(10, 0.1, space), diffusion=20, source=1e5, bcs=[sky])
    assert at(fv.solve(problem, scheme), 0.1) == pytest.approx(
        (300**4 + 1e4 / 5.67e-8) ** 0.25, rel=1e-3
    )


@pytest.mark.parametrize(("wall", "root"), [(0.25, 0), (0.35, 1), (0.6, 1), (0.15, 0)])
def test_a_bistable_source_goes_to_the_root_on_the_side_of_its_data(wall, root):
    problem = fv.Problem(
        strip(100, 100),
        source=lambda x, u: u * (1 - u) * (u - 0.3),
        bcs=[fv.Dirichlet(wall, "left")],
    )
    assert at(fv.solve(problem), 100) == pytest.approx(root, abs=1e-6)


@pytest.mark.parametrize(
    "method", ["newtontr", "vinewtonrsls", "qn", "ngmres", "anderson", "nrichardson", "ncg"]
)
def test_other_methods_take_effect(method):
    domain = strip(50, 1000)
    problem = fv.Problem(
        domain, diffusion=lambda x, u: 1e-4 * u, source=1e-9, bcs=[fv.Dirichlet(5, "left")]
    )
    solution = fv.solve(problem, petsc_options={"snes_type": method, "snes_max_it": 200})
    assert at(solution, 1000) == pytest.approx(np.sqrt(35), rel=1e-3)


def test_tolerances_take_effect():
    problem = layers(1, 0)
    full = fv.solve(problem).residuals
    for options in {"snes_rtol": 0.1}, {"snes_atol": 0.1 * full[0]}, {"snes_stol": 0.1}:
        assert len(fv.solve(problem, petsc_options=options).residuals) < len(full)
    with pytest.raises(fv.ConvergenceError, match="MAX_IT"):
        fv.solve(problem, petsc_options={"snes_max_it": 1})


@pytest.mark.parametrize("options", [{"snes_type": "nasm"}, {"snes_type": "ngs"}])
def test_a_method_that_cannot_run_is_no_petsc_error(options):
    with pytest.raises(fv.ConvergenceError):
        fv.solve(layers(1, 0), petsc_options=options | {"snes_max_it": 2})
