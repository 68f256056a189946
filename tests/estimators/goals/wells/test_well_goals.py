"""Intervals for goals with thin wells hold the closed forms."""

import mpmath
import numpy as np
import pytest
import ufl

import aquifers
import fvfenicsx as fv
from aquifers import CENTRE, FAR, LEVEL, RADIUS, RATE, SPOT, TRANSMISSIVITY, aquifer, screen, thiem
from helpers import adapt_quietly

LONG = pytest.mark.long
DIMS = [2, pytest.param(3, marks=LONG)]
STRENGTH = RATE / (2 * np.pi * TRANSMISSIVITY)
HELD = {"head": thiem(RADIUS)}
DISC = RADIUS * np.exp(1 / 4)  # the radius of the source that has the head of the bore's wall


def half_width(solution, functional, exact):
    estimate = fv.estimate(solution, fv.Goal(functional))
    assert estimate.guaranteed, estimate.reason
    assert estimate.interval[0] <= exact <= estimate.interval[1]
    return estimate.total


def head_at(dim, distance):
    return fv.PointValue(aquifers.beside(dim, [distance])[0])


def diffusion(dim):
    return TRANSMISSIVITY if dim == 2 else aquifers.LAYERS


@pytest.mark.parametrize("dim", DIMS)
def test_thiems_head_at_the_screen(dim):
    solution = fv.solve(aquifers.thiem_problem(dim))
    assert half_width(solution, head_at(dim, 0), thiem(RADIUS)) < 0.01 * (LEVEL - thiem(RADIUS))


@pytest.mark.parametrize("distance", [150, 500])
def test_thiems_head_away_from_the_screen(distance):
    solution = fv.solve(aquifers.thiem_problem(2, 24))
    assert half_width(solution, head_at(2, distance), thiem(distance)) < 0.2 * abs(STRENGTH)


@pytest.mark.parametrize("dim", DIMS)
def test_a_well_held_at_a_head_has_thiems_rate_and_that_head(dim):
    solution = fv.solve(aquifers.thiem_problem(dim, **HELD))
    assert half_width(solution, fv.Outflow(screen(dim, **HELD)), -RATE) < 0.01 * abs(RATE)
    assert half_width(solution, head_at(dim, 0), thiem(RADIUS)) < 1e-6


@LONG
@pytest.mark.parametrize("scheme", [fv.CellCentered(), fv.Galerkin(degree=2)], ids=str)
def test_other_schemes(scheme):
    solution = fv.solve(aquifers.thiem_problem(2, **HELD), scheme)
    assert half_width(solution, fv.Outflow(screen(2, **HELD)), -RATE) < 0.01 * abs(RATE)


@LONG
def test_two_wells_within_each_others_reach_in_an_anisotropic_aquifer():
    tensor = np.array([[5e-3, 2e-3], [2e-3, 1.5e-3]])
    mean = np.sqrt(np.linalg.det(tensor))
    metric, other = mean * np.linalg.inv(tensor), np.add(SPOT, (90, 70))

    def potential(x, spot, log=np.log):
        d = x[0] - spot[0], x[1] - spot[1]
        return log(sum(metric[i, j] * d[i] * d[j] for i in (0, 1) for j in (0, 1))) / 2

    def head(x):
        return (potential(x, SPOT, ufl.ln) - potential(x, other, ufl.ln) / 2) * scale

    scale, wall = -RATE / (2 * np.pi * mean), RADIUS * np.sqrt(np.linalg.eigvalsh(metric)).mean()
    exact = scale * (np.log(wall) - potential(SPOT, other) / 2)
    wells = [screen(2, head=exact), screen(2, other, rate=-RATE / 2)]
    problem = fv.Problem(aquifer(2, 24), diffusion=tensor, bcs=[fv.Dirichlet(head)], wells=wells)
    assert half_width(fv.solve(problem), fv.Outflow(wells[0]), -RATE) < 0.02 * abs(RATE)


@LONG
def test_de_glees_drawdown_where_only_leakage_fixes_the_level():
    """The closed sides mirror the well."""
    scale, offset = 400.0, SPOT - CENTRE
    leak = fv.Robin(TRANSMISSIVITY / scale**2, LEVEL, over=True)
    wells = [screen(2, rate=RATE)]
    problem = fv.Problem(aquifer(2), diffusion=TRANSMISSIVITY, bcs=[leak], wells=wells)
    solution = adapt_quietly(problem, rtol=2e-3, estimator=fv.Goal(head_at(2, 0))).solution
    k = np.arange(-4, 5)
    images = np.meshgrid(*(2 * FAR * k + (-1.0) ** k * own - own for own in offset))
    r, a = np.hypot(*images).ravel() / scale, DISC / scale
    mean = 2 * mpmath.besseli(1, a) / a  # of a solution over the disc, over its central value
    own = 2 / a**2 * (1 - mean * a * mpmath.besselk(1, a))
    exact = STRENGTH * float(own + mean**2 * sum(mpmath.besselk(0, d) for d in r[r > 0]))
    assert half_width(solution, head_at(2, 0), LEVEL + exact) < 2e-3 * abs(exact)


@pytest.mark.parametrize("dim", DIMS)
def test_what_a_well_takes_from_a_river_beside_a_lake(dim):
    """By reciprocity, its share is the head at the well if the river is at 1 and the lake at 0."""
    bank, bed = CENTRE[0] - FAR / 2, 500.0  # the bed resists like so much of the aquifer
    domain = aquifer(dim, lines={"river": lambda x: np.abs(x[0] - bank) < 1})
    walls = {f"river/{name}": own for name, own in aquifers.LAYERS.items()}
    rivers = {"river": TRANSMISSIVITY} if dim == 2 else walls
    bcs = [fv.Robin(own / bed, LEVEL, on) for on, own in rivers.items()]
    bcs.append(fv.Dirichlet(LEVEL, "right"))
    problem = fv.Problem(domain, diffusion=diffusion(dim), bcs=bcs, wells=[screen(dim, rate=RATE)])
    solution, share = fv.solve(problem), (CENTRE[0] + FAR - SPOT[0]) / (1.5 * FAR + bed)
    assert half_width(solution, fv.Outflow(list(rivers)), share * RATE) < 1e-3 * abs(RATE)
    assert half_width(solution, fv.Outflow("right"), (1 - share) * RATE) < 1e-3 * abs(RATE)


@LONG
def test_what_a_well_takes_from_a_river_in_a_leaky_aquifer():
    scale = 800.0
    bcs = [fv.Robin(TRANSMISSIVITY / scale**2, LEVEL, over=True), fv.Dirichlet(LEVEL, "left")]
    wells = [screen(2, rate=RATE)]
    solution = fv.solve(fv.Problem(aquifer(2, 16), diffusion=TRANSMISSIVITY, bcs=bcs, wells=wells))
    share = np.cosh((CENTRE[0] + FAR - SPOT[0]) / scale) / np.cosh(2 * FAR / scale)
    assert half_width(solution, fv.Outflow("left"), share * RATE) < 0.02 * abs(RATE)


@LONG
def test_the_flow_towards_a_well_that_is_held_at_a_head():
    """Between two rivers, each gives in proportion to the other's distance."""
    domain = aquifer(2, 16, regions={"west": lambda x: x[0] > 0, "east": lambda x: x[0] > 5e5})
    place = np.pi * (SPOT - CENTRE + FAR) / (2 * FAR)
    # The strip's Green's function, at the wall and for the images in the closed sides.
    k = np.arange(-6, 7)
    gaps = np.cosh(
        (np.pi * k + (-1.0) ** k * (place[1] - np.pi / 2) + np.pi / 2 - place[1])[k != 0]
    )
    images = np.log((gaps - np.cos(2 * place[0])) / (gaps - 1)).sum() / 2
    head = STRENGTH * (np.log(4 * FAR * np.sin(place[0]) / (np.pi * RADIUS)) + images)
    bcs, wells = [fv.Dirichlet(0, ["left", "right"])], [screen(2, head=head)]
    solution = fv.solve(fv.Problem(domain, diffusion=TRANSMISSIVITY, bcs=bcs, wells=wells))
    exact = -RATE * (1 - place[0] / np.pi)
    assert half_width(solution, fv.Flow("west", "east"), exact) < 0.01 * exact


@LONG
def test_the_integral_over_a_layer():
    """Between two rivers, the head's mean along them is a tent."""
    bcs, wells = [fv.Dirichlet(0, ["left", "right"])], [screen(3, rate=RATE)]
    solution = fv.solve(fv.Problem(aquifer(3), diffusion=aquifers.LAYERS, bcs=bcs, wells=wells))
    tent = RATE / TRANSMISSIVITY * (FAR**2 - (SPOT[0] - CENTRE[0]) ** 2 - DISC**2 / 4) / 2
    exact = tent * np.diff(aquifers.SURFACES)[0]
    assert half_width(solution, lambda u, domain: u * domain.dx("sand"), exact) < 0.1 * abs(exact)


@LONG
def test_a_closed_aquifer_that_only_a_well_holds_has_an_estimate_alone():
    well, rain = screen(2, head=LEVEL), 1e-9
    problem = fv.Problem(aquifer(2), diffusion=TRANSMISSIVITY, source=rain, wells=[well])
    estimate = fv.estimate(fv.solve(problem), fv.Goal(fv.Outflow(well)))
    assert estimate.value == pytest.approx(rain * (2 * FAR) ** 2)
    assert estimate.interval is None and not estimate.guaranteed and estimate.reason
