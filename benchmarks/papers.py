"""Prints the figures of docs/papers.md. They do not depend on the machine."""

import warnings

import fvfenicsx as fv
from fvfenicsx import catalog

warnings.simplefilter("ignore", fv.Notice)


def last(case, **options):
    result = fv.adapt(case.problem, progress=False, **options)
    error, estimate = case.error(result.solution), result.estimate
    lower = f", lower {estimate.lower / error:.3f}" if estimate.lower else ""
    size = f"{result.solution.dofs:,} unknowns"
    return f"{size}, error {error:.3g}, effectivity {estimate.total / error:.3f}{lower}"


for name, exponent, tol in ("4/3", 4 / 3, 0.0026), ("2/3", 2 / 3, 0.0122), ("1/2", 1 / 2, 0.0385):
    case = catalog.corner(exponent)
    print(f"r^({name}) to {tol}, proven: {last(case, tol=tol)}")
    for estimator in (fv.Averaging(), fv.Residual())[: 1 + (exponent < 1)]:
        # The residual estimator is about four times the error, and is given that much room.
        scaled = tol * (4 if estimator == fv.Residual() else 1)
        found = last(case, tol=scaled, estimator=estimator, marking=fv.Equidistribution())
        print(f"  {estimator}: {found}", flush=True)

for name, case in {
    "square": catalog.unit_load("square"),
    "L-shape": catalog.unit_load("l_shape"),
    "checkerboard 5": catalog.checkerboard(5),
    "checkerboard 100": catalog.checkerboard(100),
    "cube": catalog.unit_load("cube"),
}.items():
    print(f"{name}, adapted: {last(case, max_dofs=10_000)}", flush=True)
print(f"checkerboard 100, uniform: {last(catalog.checkerboard(100, 32), tol=1e9)}")

for name, case, degrees, size in (
    ("square", catalog.unit_load("square"), (2, 3, 4), 1500),
    ("L-shape", catalog.unit_load("l_shape"), (2, 3, 4), 6000),
    ("checkerboard 100", catalog.checkerboard(100), (2, 3, 4), 20_000),
    ("cube", catalog.unit_load("cube", 2), (2, 3), 20_000),
):
    for degree in degrees:
        found = last(case, scheme=fv.VertexCentered(degree=degree), max_dofs=size)
        print(f"{name}, degree {degree}: {found}", flush=True)

for contrast in 5, 100, 1e4:
    case = catalog.dual_checkerboard(contrast, 27)
    solution = fv.solve(case.problem, fv.VertexCentered("voronoi"))
    bounds = {
        f: fv.estimate(solution, fv.Equilibrated(f)) for f in ("direct", "blend", "minimized")
    }
    ratios = ", ".join(f"{f} {e.total / case.error(solution):.2f}" for f, e in bounds.items())
    print(f"checkerboard {contrast:g} on square dual cells: {ratios}", flush=True)

for diffusion, width in (1, 0.5), (1e-2, 0.05), (1e-4, 0.02):
    for scheme in fv.VertexCentered(), fv.CellCentered(), fv.Mixed():
        found = last(catalog.tanh_layer(diffusion, width), scheme=scheme, max_dofs=20_000)
        print(f"tanh layer {diffusion:g}, {type(scheme).__name__}: {found}", flush=True)
