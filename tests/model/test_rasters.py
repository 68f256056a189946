"""Rasters as coefficients, on meshes that do not follow their pixels."""

import numpy as np
import pytest

import fvfenicsx as fv
from helpers import cube

VALUES = np.random.default_rng(0).uniform(1, 9, (3, 5, 7))
STRIPS = np.array([1, 30, 2, 0.5, 8, 1, 4])
ENDS = [fv.Dirichlet(1, on="left"), fv.Dirichlet(0, on="right")]
SCHEMES = [fv.VertexCentered(), fv.CellCentered(), fv.Mixed()]
SLOWER = [fv.VertexCentered(degree=2)]
EVERY = [*SCHEMES, *(pytest.param(scheme, marks=pytest.mark.long) for scheme in SLOWER)]


def unit(values):
    return fv.Raster(values, [0] * np.ndim(values), [1] * np.ndim(values))


@pytest.mark.parametrize("scheme", EVERY, ids=repr)
def test_a_source_delivers_its_sum_on_every_refinement(dim, scheme):
    values = VALUES if dim == 3 else VALUES[0]
    problem = fv.Problem(cube(dim, 2), source=unit(values), bcs=[fv.Dirichlet(0)])
    for each in problem, fv.refine(problem):
        assert fv.solve(each, scheme).outflow() == pytest.approx(values.mean(), rel=1e-9)


def test_rows_count_from_the_lower_corner():
    recharge = fv.Raster([[0, 0, 0], [0, 0, 6]], (5e5, 5.7e6), (5e5 + 3, 5.7e6 + 2))
    quarter = fv.box(2, 2, lower=(5e5 + 1.5, 5.7e6 + 0.7), upper=(5e5 + 2.5, 5.7e6 + 1.5))
    solution = fv.solve(fv.Problem(quarter, source=recharge, bcs=[fv.Dirichlet(0)]))
    assert solution.outflow() == pytest.approx(6 * 0.5 * 0.5, rel=1e-7)


@pytest.mark.parametrize("scheme", [SCHEMES[0], *EVERY[3:]], ids=repr)
@pytest.mark.long_in_3d
def test_the_bound_holds_for_strips_in_series(dim, scheme):
    """With exact boundary values, the squared error is the excess of energy."""
    problem = fv.Problem(cube(dim, 2), diffusion=unit(STRIPS[None]), bcs=ENDS)
    for each in problem, fv.refine(problem):
        solution = fv.solve(each, scheme)
        error = np.sqrt(solution.energy_norm() ** 2 - 1 / np.mean(1 / STRIPS))
        estimate = fv.estimate(solution)
        assert estimate.guaranteed and (estimate.lower or 0) <= error <= estimate.total < 3 * error


def test_a_mesh_that_follows_the_pixels_gives_the_harmonic_mean():
    solution = fv.solve(fv.Problem(fv.box(7, 2), diffusion=unit(STRIPS[None]), bcs=ENDS))
    assert solution.outflow("right") == pytest.approx(1 / np.mean(1 / STRIPS), rel=1e-9)


@pytest.mark.parametrize("scheme", EVERY, ids=repr)
def test_boundary_data_delivers_its_sum(dim, scheme):
    rain = unit(VALUES[0])
    bcs = [fv.Neumann(-rain, on="top"), fv.Dirichlet(0, on="bottom")]
    solution = fv.solve(fv.Problem(cube(dim, 2), bcs=bcs), scheme)
    expected = (VALUES[0] if dim == 3 else VALUES[0, -1]).mean()
    assert solution.outflow("bottom") == pytest.approx(expected, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_closed_basin_keeps_its_water(scheme):
    def level(**data):
        run = fv.evolve(fv.Problem(cube(2, 3), **data), 400, step=20, scheme=scheme, progress=False)
        return run.solution.at((0.3, 0.6))

    assert level(initial=unit(VALUES[1])) == pytest.approx(VALUES[1].mean())
    rain = fv.Schedule({0: 1, 40: 0})
    assert level(storage=unit(VALUES[0]), source=rain) == pytest.approx(40 / VALUES[0].mean())


def test_no_data_is_refused_by_place_only_inside_the_domain(dim):
    values = np.ones((4, 4))
    values[3, 2] = np.nan
    with pytest.raises(fv.InputError, match=r"no data .* in values\[3, 2\]"):
        fv.Problem(cube(dim, 1), diffusion=unit(values))
    with pytest.raises(fv.InputError, match="no data"):
        fv.Problem(cube(dim, 1), source=unit(np.ma.masked_invalid(values)))
    beside = cube(dim, 2, upper=(1, 0.75, 1)[:dim])
    solution = fv.solve(fv.Problem(beside, source=unit(values), bcs=[fv.Dirichlet(0)]))
    assert solution.outflow() == pytest.approx(0.75)


def test_bad_rasters_are_refused():
    with pytest.raises(fv.InputError, match="does not cover"):
        fv.Problem(cube(2, 2, upper=(2, 1)), source=unit(VALUES[0]))
    with pytest.raises(fv.InputError, match="three axes"):
        fv.Problem(cube(2, 2), source=unit(VALUES))
    with pytest.raises(fv.InputError, match="north in its first row"):
        fv.Raster(VALUES[0], (0, 1), (1, 0))
    with pytest.raises(fv.InputError, match="different pixels"):
        unit(VALUES[0]) * unit(STRIPS[None])
    with pytest.raises(fv.InputError, match="diffusion"):
        fv.solve(fv.Problem(cube(2, 2), diffusion=unit([[1, 1, 1, -0.1, 1]]), bcs=ENDS))
