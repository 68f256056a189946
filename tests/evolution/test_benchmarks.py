"""Public benchmarks in time, against their closed forms or an independent computation."""

import mpmath
import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:upwinding:fvfenicsx.Notice")]
LIMITED = fv.VertexCentered(upwind="limited")
erfc = np.vectorize(lambda x: float(mpmath.erfc(x)))
e1 = np.vectorize(lambda x: float(mpmath.e1(x)))


def column(length, cells):
    return catalog.box(cells, 1, lower=(0, 0), upper=(length, length / cells))


def along(solution, xs):
    middle = solution.problem.domain.grid.bounds[1, 1] / 2
    return solution.at([(x, middle) for x in xs])


def test_theis_with_recovery_from_a_coarse_mesh():
    T, S, Q, stop, east, north = 7.5e-5, 1e-3, 15 / 86400, 20_000, 512_000, 5_403_000

    def theis(r, t):
        return Q / (4 * np.pi * T) * e1(r**2 * S / (4 * T * t)) if t > 0 else 0

    domain = catalog.box(4, 4, lower=(east - 200, north - 200), upper=(east + 200, north + 200))
    well = fv.Well((east, north), fv.Schedule({0: -Q, stop: 0}), radius=0.5)
    problem = fv.Problem(
        domain, diffusion=T, storage=S, initial=312, wells=well, bcs=fv.Dirichlet(312)
    )
    times, points = [5000, stop, 25_000, 40_000], {r: (east + r, north) for r in (10, 30)}
    run = fv.evolve(problem, times[-1], rtol=0.05, times=times, observe=points, progress=False)
    assert run.converged and run.estimate.guaranteed
    for r in points:
        drawdowns = 312 - run.observed[r][np.isin(run.steps, times)]
        assert drawdowns == pytest.approx([theis(r, t) - theis(r, t - stop) for t in times], 0.02)
    assert run.budget().wells[0] == pytest.approx(-Q * stop, rel=1e-10)


@pytest.mark.parametrize(("retardation", "decay"), [(1, 0), (5, 0), (5, 0.002)])
def test_ogata_and_banks(retardation, decay):
    v, n, dispersivity, t, xs = 0.24, 0.25, 10, 2000, np.arange(0, 900, 10.0)
    problem = fv.Problem(
        column(1000, 200),
        velocity=(n * v, 0),
        diffusion=n * v * dispersivity,
        storage=n * retardation,
        reaction=n * retardation * decay,
        bcs=fv.Dirichlet(1, "left"),
    )
    run = fv.evolve(problem, t, step=20, progress=False)
    v, D = v / retardation, dispersivity * v / retardation
    w, spread = np.sqrt(v**2 + 4 * decay * D), np.sqrt(4 * D * t)
    exact = sum(np.exp((v + s) * xs / (2 * D)) * erfc((xs + s * t) / spread) for s in (-w, w)) / 2
    assert along(run.solution, xs) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    "sorbed",
    [lambda c: 0.3 * c**0.7, lambda c: 0.003 * 100 * c / (1 + 100 * c)],
    ids=["Freundlich", "Langmuir"],
)
def test_nonlinear_sorption_conserves_mass(sorbed):
    n, v, domain = 0.37, 0.1, column(16, 100)
    problem = fv.Problem(
        domain,
        velocity=(n * v, 0),
        diffusion=n * v,
        content=lambda x, c: n * c + 1.587 * sorbed(c),
        bcs=fv.TotalFlux(fv.Schedule({0: -0.05 * n * v, 160: 0}), "left"),
    )
    run = fv.evolve(problem, 1500, step=10, observe={"c": (8, 0.08)}, progress=False)
    budget, entered = run.budget(), 0.05 * n * v * 160 * 0.16
    assert budget.outflows["left"] == pytest.approx(-entered, rel=1e-12)
    assert abs(budget.defect) < 1e-9 * entered
    xs = np.linspace(0, 16, 101)
    c = np.maximum(along(run.solution, xs), 0)
    held = np.trapezoid(n * c + 1.587 * sorbed(c), xs) * 0.16
    assert held == pytest.approx(budget.stored, rel=1e-3, abs=1e-5 * entered)
    assert 0.005 < run.observed["c"].max() < 0.05 and run.observed["c"].min() > -1e-9


def test_a_point_source_in_uniform_flow():
    v, n, along_, across, t = 1 / 3, 0.3, 10, 3, 365
    problem = fv.Problem(
        catalog.box(92, 62, lower=(-155, -155), upper=(305, 155)),
        velocity=(n * v, 0),
        diffusion=fv.Dispersion(along_, across),
        storage=n,
        wells=fv.Well((0, 0), 0.1, concentration=1000),
    )
    run = fv.evolve(problem, t, step=5, scheme=LIMITED, progress=False)
    Dx, Dy, points = along_ * v, across * v, [(50, 0), (100, 0), (150, 0), (100, 30)]

    def exact(x, y):
        def puff(s):
            return mpmath.exp(-((x - v * s) ** 2) / (4 * Dx * s) - y**2 / (4 * Dy * s)) / s

        return 100 / (4 * np.pi * n * np.sqrt(Dx * Dy)) * float(mpmath.quad(puff, [0, 50, 150, t]))

    values = [exact(*point) for point in points]
    assert run.solution.at(points) == pytest.approx(values, abs=0.02 * values[0])


@pytest.mark.parametrize(
    ("dispersivity", "retardation", "decay"), [(0.1, 1, 0), (1, 1, 0), (1, 2, 0), (1, 1, 0.01)]
)
def test_a_finite_column_with_a_flux_inlet(dispersivity, retardation, decay):
    v, n, x, times = 0.1, 0.1, 4.05, [30, 60, 120]
    D = dispersivity * v
    problem = fv.Problem(
        column(12, 240),
        velocity=(n * v, 0),
        diffusion=n * D,
        storage=n * retardation,
        reaction=n * retardation * decay,
        bcs=fv.TotalFlux(-n * v, "left"),
    )
    run = fv.evolve(problem, 120, step=0.5, times=times, progress=False)

    def transform(p):
        root = mpmath.sqrt(v**2 + 4 * D * retardation * (p + decay))
        fast, slow = (v + root) / (2 * D), (v - root) / (2 * D)
        echo = -slow / fast * mpmath.exp((slow - fast) * 12)
        shape = mpmath.exp(slow * x) + echo * mpmath.exp(fast * x)
        return v / p * shape / (v - D * slow + echo * (v - D * fast))

    with mpmath.workdps(40):
        exact = [float(mpmath.invertlaplace(transform, t, method="talbot")) for t in times]
    assert [along(s, [x])[0] for s in run.solutions] == pytest.approx(exact, abs=0.02)


def test_a_constant_flux_into_a_rod_with_a_tolerance():
    k, capacity, q, t, xs = 3.2, 2.5e6, 2, 5_078_125, np.array([0, 1, 3.0])
    problem = fv.Problem(
        column(60, 10), diffusion=k, storage=capacity, initial=273.15, bcs=fv.Neumann(-q, "left")
    )
    run = fv.evolve(problem, t, rtol=0.05, progress=False)
    s = np.sqrt(4 * k / capacity * t)
    rise = q / k * (s / np.sqrt(np.pi) * np.exp(-((xs / s) ** 2)) - xs * erfc(xs / s))
    assert run.converged and run.estimate.guaranteed
    assert along(run.solution, xs) - 273.15 == pytest.approx(rise, abs=0.02 * rise[0])
    assert run.budget().stored == pytest.approx(q * 6 * t, rel=1e-9)


def test_stallmans_yearly_wave():
    k, q, year, water = 1.503, 5e-7, 365 * 86400, 4.174e6
    capacity, omega = 0.35 * water + 0.65 * 800 * 2630, 2 * np.pi / year
    problem = fv.Problem(
        column(60, 600),
        diffusion=k,
        velocity=(q * water, 0),
        storage=capacity,
        initial=10,
        bcs=fv.Dirichlet(lambda x, *, t: 10 + 5 * ufl.sin(omega * t), "left"),
    )
    run = fv.evolve(problem, 5 * year, step=year / 146, observe={"T": (10, 0.05)}, progress=False)
    phases = np.exp(-1j * omega * run.steps[-146:])
    wave = 2j * np.mean((run.observed["T"][-146:] - 10) * phases) / 5
    root = (q * water - np.sqrt((q * water) ** 2 + 4j * k * capacity * omega)) / (2 * k)
    assert np.log(abs(wave)) == pytest.approx(10 * root.real, rel=0.02)
    assert np.angle(wave) == pytest.approx(10 * root.imag, rel=0.02)


@pytest.mark.parametrize("step", [4, 120])
def test_celias_infiltration(step):
    """The heads are those of the method of lines on 800 cells."""

    def conductivity(h):
        return 9.44e-3 * 1.175e6 / (1.175e6 + abs(h) ** 4.74)

    problem = fv.Problem(  # in the total head, with x as the depth
        column(40, 160),
        diffusion=lambda x, H: conductivity(H + x[0]),
        content=lambda x, H: 0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(H + x[0]) ** 3.96),
        initial=lambda x: -61.5 - x[0],
        bcs=[fv.Dirichlet(-20.7, "left"), fv.Dirichlet(-101.5, "right")],
    )
    run = fv.evolve(problem, 360, step=step, progress=False)
    assert abs(run.budget().defect) < 1e-8 * run.budget().stored
    depths = np.array([5, 10, 20])
    heads = along(run.solution, depths) + depths
    assert heads == pytest.approx([-21.94, -25.07, -60.79], rel=0.01 if step == 4 else 0.05)
