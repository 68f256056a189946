"""Section 8 of Vohralik (2008): the checkerboard on square dual cells."""

import fvfenicsx as fv
from experiments.tools import adaptively, curves, distributions, panels, slope, uniformly
from fvfenicsx import catalog

SCHEME = fv.VertexCentered("voronoi")
ESTIMATORS = {flux: fv.Equilibrated(flux) for flux in ("direct", "blend", "minimized")}
# For each figure, its curves and whether they are divided by the error.
FIGURES = {
    2: ([("direct", "residual"), ("direct", "flux")], False),
    7: (["error", "direct"], False),
    8: (["direct"], True),
    9: (["blend", "minimized"], True),
}


def repeat(folder, size):
    tables, last, most = {}, {}, max(8000 * size, 300)
    for contrast in 5, 100:
        case = catalog.dual_checkerboard(contrast, 3)
        uniform, even = uniformly(case, SCHEME, ESTIMATORS, most)
        adapted, graded = adaptively(case, ESTIMATORS, scheme=SCHEME, max_dofs=most)
        tables[contrast] = {"uniform": uniform, "adapted": adapted}
        last[contrast] = [solution for solution in graded if solution.dofs < 1000][-1]
        number, shown = (4, even[:3][-1]) if contrast == 5 else (5, graded[:2][-1])
        distributions(folder / f"figure_{number}.png", case, shown, ESTIMATORS["direct"])
        for kind, table in tables[contrast].items():
            ratios = {flux: table[flux] / table["error"] for flux in ESTIMATORS}
            spans = ", ".join(f"{k} {r.min():.2f} to {r.max():.2f}" for k, r in ratios.items())
            figures = f"{table['dofs'][-1]:,} squares, error {table['error'][-1]:.3g}"
            print(f"contrast {contrast}, {kind}: {figures}, slope {slope(table):.2f}; {spans}")
    with panels(folder / "figure_6.png", 1, 2) as axes:
        for ax, (contrast, solution) in zip(axes[0], last.items()):
            fv.plot_dual_cells(solution, ax=ax, title=f"contrast {contrast}")
    for number, (keys, relative) in FIGURES.items():
        with panels(folder / f"figure_{number}.png", 1, 2) as axes:
            for ax, contrast in zip(axes[0], tables):
                _draw(ax, f"contrast {contrast}", tables[contrast], keys, relative)
    for contrast in 5, 100, 1e4:
        found = [_direct(contrast, weights) for weights in ("harmonic", "arithmetic")]
        print(f"contrast {contrast:g}, direct: harmonic {found[0]:.2f}, arithmetic {found[1]:.2f}")


def _direct(contrast, weights):
    case = catalog.dual_checkerboard(contrast, 27)
    solution = fv.solve(case.problem, fv.VertexCentered("voronoi", averaging=weights))
    estimate = fv.estimate(solution, fv.Equilibrated("direct", weights=weights))
    return estimate.total / case.error(solution)


def _draw(axes, title, tables, keys, relative):
    lines = [
        (
            f"{key if isinstance(key, str) else key[1]}, {kind}",
            table["dofs"],
            table[key] / (table["error"] if relative else 1),
            f"C{colour}o{style}",
        )
        for (kind, table), style in zip(tables.items(), ("--", "-"))
        for colour, key in enumerate(keys)
    ]
    axis = {"y": "effectivity", "scales": ("log", "linear")} if relative else {}
    curves(axes, title, lines, x="dual cells", **axis)
