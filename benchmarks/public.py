"""Our values beside those of public benchmarks; docs/benchmarks.md names the sources.

Each function returns a solution's size, our values, and the reference ones. Units are the source's.
"""

import sys
import warnings

import numpy as np
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog

LIMITED = fv.VertexCentered(upwind="limited")
DAY, YEAR = 86_400, 365 * 86_400


def column(length, cells):
    return fv.box(cells, 1, upper=(length, length / cells))


def run(problem, times, steps, points, scheme=None):
    """The unknowns, and the (time, point) values."""
    options = {"step": times[-1] / steps, "times": times} | ({"scheme": scheme} if scheme else {})
    solutions = fv.evolve(problem, times[-1], progress=False, **options).solutions
    return solutions[-1].dofs, np.array([solution.at(points) for solution in solutions])


def graded(counts, lower, upper, change, **parts):
    """A box whose points are moved."""
    domain = fv.box(*counts, lower=lower, upper=upper, **parts)
    x = domain.mesh.geometry.x[:, : len(counts)]
    x[:] = change(x.copy())
    return fv.Domain(domain.mesh, domain.cell_tags, domain.facet_tags, domain.names)


def theis():
    domain, well = (
        fv.box(80, 80, lower=(-200, -200), upper=(200, 200)),
        fv.Well((0, 0), 15 / DAY, 0.1),
    )
    problem = fv.Problem(domain, diffusion=7.5e-5, storage=1e-3, wells=well, bcs=fv.Dirichlet(0))
    dofs, found = run(problem, [5000, 20_000], 80, [(10, 0), (30, 0)])
    return dofs, [*found[0], found[1, 1]], [0.40459, 0.0837, 0.26976]


def hunt():
    """The share of the pumping that a leaky stream gives. The well's distance is 1."""
    lines = {"stream": lambda x: abs(x[0]) < 1e-9}
    domain = graded((60, 60), (-1, -1), (1, 1), lambda x: np.sinh(5 * x), lines=lines)
    problem = fv.Problem(domain, bcs=fv.Robin(1, 0, "stream"), wells=fv.Well((1, 0), -1, 1e-3))
    last = [fv.evolve(problem, t, step=t / 50, progress=False).solution for t in (1, 10, 100)]
    return last[0].dofs, [-s.outflow("stream") for s in last], [0.1465, 0.54375, 0.83425]


def neuman():
    """The specific yield is the storage of a thin top layer."""

    def change(x):
        return np.column_stack([5 * np.sinh(x[:, 0] * np.arcsinh(400)), np.minimum(x[:, 1], 50.01)])

    regions = {"aquifer": lambda x: x[1] > 0, "table": lambda x: x[1] > 50}
    problem = fv.Problem(
        graded((80, 51), (0, 0), (1, 51), change, regions=regions),
        diffusion=20,
        storage={"aquifer": 1e-5, "table": 0.1 / 0.01},
        wells=fv.Well([(0, 0), (0, 10)], 4000),
        axisymmetric=True,
    )
    found = [run(problem, [t], 60, [(40, 25), (40, 1)]) for t in (0.01676185, 0.17156276, 1.755998)]
    exact = [0.272918, 0.405998, 0.452754, 0.566458, 1.031967, 1.117368]
    return found[0][0], [values for _, values in found], exact


def mt3dms_1():
    flow = {"velocity": (0.06, 0), "diffusion": 0.6, "storage": 0.25}
    problem = fv.Problem(column(1000, 100), bcs=fv.Dirichlet(1, "left"), **flow)
    dofs, found = run(problem, [2000], 100, [(x, 5) for x in (300, 400, 480, 600, 700)], LIMITED)
    return dofs, found, [0.97603, 0.82434, 0.54031, 0.12729, 0.015017]


def mt3dms_3():
    problem = fv.Problem(
        fv.box(92, 62, lower=(-155, -155), upper=(305, 155)),
        velocity=(0.1, 0),
        diffusion=fv.Dispersion(10, 3),
        storage=0.3,
        wells=fv.Well((0, 0), 0.1, concentration=1000),
    )
    dofs, found = run(problem, [365], 73, [(50, 0), (100, 0), (150, 0), (100, 30)], LIMITED)
    return dofs, found, [20.627, 10.719, 3.663, 4.1741]


def mt3dms_4():
    along, across = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    problem = fv.Problem(
        fv.box(100, 100, lower=(-200, -200), upper=(800, 800)),
        velocity=0.14 * along,
        diffusion=fv.Dispersion(2, 0.2),
        storage=0.14,
        wells=fv.Well((0, 0), 0.01, concentration=1000),
    )
    points = [
        x * along + y * across for x, y in ((141.42, 0), (565.69, 0), (565.69, 20), (1000, 0))
    ]
    return *run(problem, [1000], 250, points, LIMITED), [3.7756, 1.8927, 0.78174, 0.71204]


def moc3d_1():
    flow = {"velocity": (0.01, 0), "diffusion": 0.01, "storage": 0.1, "reaction": 1e-3}
    problem = fv.Problem(column(12, 120), bcs=fv.TotalFlux(-0.01, "left"), **flow)
    return *run(problem, [30, 60, 120], 240, [(4.05, 0.05)]), [0.24429, 0.51296, 0.62229]


def moc3d_2():
    """A quarter of the aquifer."""

    def source(x):
        inside = ufl.And(abs(x[0]) < 0.1, ufl.And(x[1] < 0.05, x[2] < 0.02))
        return ufl.conditional(inside, 2.5 / 2e-4, 0)

    domain = graded(
        (60, 10, 10), (-6, 0, 0), (54, 1, 1), lambda x: x ** [1, 1.5, 1.5] * [1, 5, 2.2]
    )
    flow = {"velocity": (0.025, 0, 0), "diffusion": fv.Dispersion(0.6, 0.03, vertical=0.006)}
    problem = fv.Problem(domain, storage=0.25, source=source, **flow)
    points = [(9, 0, 0), (21, 0, 0), (39, 0, 0), (21, 1, 0)]
    return *run(problem, [400], 40, points, LIMITED), [263.62, 112.75, 35.999, 74.447]


def rod():
    problem = fv.Problem(column(60, 120), diffusion=3.2, storage=2.5e6, bcs=fv.Neumann(-2, "left"))
    points = [(x, 0.25) for x in (0, 1, 3)]
    return *run(problem, [5_078_125], 65, points), [1.798, 1.2417, 0.51183]


def stallman():
    """The swing about 10 degrees, in the tenth year."""
    surface = fv.Dirichlet(lambda x, *, t: 5 * ufl.sin(2 * np.pi * t / YEAR), "left")
    data = {"diffusion": 1.503, "velocity": (5e-7 * 4.174e6, 0), "storage": 2.8285e6}
    depths, until = np.array([2, 5, 10, 20]), 284_349_600
    found = run(
        fv.Problem(column(60, 600), bcs=surface, **data), [until], 1300, np.outer(depths, [1, 0])
    )
    return *found, 5 * np.exp(-0.044878 * depths) * np.sin(
        2 * np.pi * until / YEAR - 0.25363 * depths
    )


def barends():
    """The cooling. The reservoir is mixed by a large vertical conductivity."""
    regions = {"reservoir": lambda x: x[1] < 0, "cover": lambda x: x[1] > 0}
    problem = fv.Problem(
        fv.box(200, 40, lower=(0, -100), upper=(1000, 100), regions=regions),
        diffusion={"reservoir": np.diag([1e-7, 1e-2]), "cover": np.diag([1e-13, 1e-7])},
        velocity={"reservoir": (2.5 * 1.2649e-8, 0), "cover": (0, 0)},
        storage={"reservoir": 1, "cover": 1},
        bcs=fv.Dirichlet(50, lambda x: (x[0] <= 0) & (x[1] <= 0)),
    )
    dofs, found = run(problem, [300 * YEAR], 150, [(100, 0), (200, 0), (300, 0), (100, 20)])
    return dofs, found, 80 - np.array([33.636, 41.234, 67.669, 54.439])


def tracy():
    size, alpha = 15.24, 0.328
    dry = np.exp(-alpha * size)
    top = fv.Dirichlet(
        lambda x: ufl.ln(dry + (1 - dry) * ufl.sin(np.pi * x[0] / size)) / alpha, "top"
    )
    problem = fv.Problem(
        fv.box(24, 40, upper=(size / 2, size)),
        diffusion=lambda x, h: 1e-5 * ufl.exp(alpha * h),
        content=lambda x, h: 0.15 + 0.3 * ufl.exp(alpha * h),
        body_force=(0, -1),
        initial=-size,
        bcs=[top, fv.Dirichlet(-size, ["left", "bottom"])],
    )
    return *run(problem, [1e5], 25, [(7.62, 7.62), (7.62, 13)]), [-4.882, -0.97545]


def celia():
    """x is the depth."""
    problem = fv.Problem(
        column(40, 160),
        diffusion=lambda x, h: 9.44e-3 * 1.175e6 / (1.175e6 + abs(h) ** 4.74),
        content=lambda x, h: 0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(h) ** 3.96),
        body_force=(1, 0),
        initial=-61.5,
        bcs=[fv.Dirichlet(-20.7, "left"), fv.Dirichlet(-61.5, "right")],
    )
    points = [(x, 0.125) for x in (5, 10, 15, 20)]
    return *run(problem, [360], 180, points), [-21.94, -25.07, -37.12, -60.79]


def nafems_t4():
    solution = fv.adapt(catalog.nafems_t4(), rtol=0.01, progress=False).solution
    return solution.dofs, [solution.at((0.6, 0.2))], [18.2538]


CASES = theis, hunt, neuman, mt3dms_1, mt3dms_3, mt3dms_4, moc3d_1, moc3d_2
CASES += rod, stallman, barends, nafems_t4, tracy, celia

warnings.simplefilter("ignore", fv.Notice)
for case in CASES:
    if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
        dofs, *values = case()
        ours, reference = map(np.ravel, values)
        worst = np.abs(ours - reference).max() / np.abs(reference).max()
        listed = (", ".join(f"{v:.4g}" for v in row) for row in (reference, ours))
        print(f"| {case.__name__} | {dofs:,} | {' | '.join(listed)} | {worst:.1%} |", flush=True)
